/* The exported functions check what only C can see: pointers and the sizes of structs. */

#include <signal.h>
#include <stdlib.h>

#include "_cgo_export.h"

#define HAS(options, field) ((options)->struct_size >= offsetof(__typeof__(*(options)), field) + sizeof((options)->field))

struct fp_context { uintptr_t handle; };
struct fp_provider { uintptr_t handle; };
struct fp_promise_builder { uintptr_t handle; };

/* The provider whose callback this thread is in. */
static __thread uintptr_t calling;

/* Go's stacks are too small for a signal handler. The flag changes nothing on a thread without a signal stack. */
static void keep_handlers_off_go_stacks(void) {
	for (int number = 1; number < NSIG; number++) {
		struct sigaction action;
		if (sigaction(number, NULL, &action) == 0 && action.sa_handler != SIG_DFL && action.sa_handler != SIG_IGN && !(action.sa_flags & SA_ONSTACK)) {
			action.sa_flags |= SA_ONSTACK;
			sigaction(number, &action, NULL);
		}
	}
}

fp_status_t call_read(uintptr_t provider, fp_provider_read_fn read, uintptr_t user_data, fp_read_request_t request, fp_read_response_t *response) {
	calling = provider;
	fp_status_t status = read(&request, response, (void *)user_data);
	calling = 0;
	return status;
}

fp_status_t call_progress(fp_materialize_progress_fn report, uintptr_t user_data, fp_materialize_progress_t progress) {
	progress.struct_size = sizeof progress;
	return report(&progress, (void *)user_data);
}

const char *fp_status_string(fp_status_t status) {
	static const char *const texts[] = {
		"ok", "invalid argument", "unavailable", "permission denied", "not found", "already exists",
		"provider gone", "io error", "timeout", "cancelled", "version mismatch",
	};
	return status < sizeof texts / sizeof *texts ? texts[status] : "unknown status";
}

/* Frees what was to hold a handle, if there is none. */
static void *unless_failed(fp_status_t status, void *made) {
	if (status == FP_OK) return made;
	free(made);
	return NULL;
}

fp_status_t fp_context_open(const fp_context_options_t *options, fp_context_t **out_context) {
	if (!out_context) return FP_ERR_INVALID_ARGUMENT;
	*out_context = NULL;
	if (options && !HAS(options, runtime_dir)) return FP_ERR_INVALID_ARGUMENT;
	if (options && options->api_version != FP_API_VERSION) return FP_ERR_VERSION_MISMATCH;
	keep_handlers_off_go_stacks();
	/* Go has the environment as it was when the library was loaded. */
	char *dir = options ? (char *)options->runtime_dir : NULL;
	fp_context_t *made = malloc(sizeof *made);
	fp_status_t status = made ? openContext(dir, getenv("FABRICFS_MOUNT"), getenv("XDG_RUNTIME_DIR"), &made->handle) : FP_ERR_IO;
	*out_context = unless_failed(status, made);
	return status;
}

void fp_context_close(fp_context_t *context) {
	if (context) release(context->handle);
	free(context);
}

fp_status_t fp_provider_register(fp_context_t *context, const fp_provider_ops_t *ops, void *user_data, fp_provider_t **out_provider) {
	if (!out_provider) return FP_ERR_INVALID_ARGUMENT;
	*out_provider = NULL;
	if (!context || !ops || !HAS(ops, read) || !ops->read) return FP_ERR_INVALID_ARGUMENT;
	keep_handlers_off_go_stacks();
	fp_provider_t *made = malloc(sizeof *made);
	fp_status_t status = made ? registerProvider(context->handle, ops->read, (uintptr_t)user_data, &made->handle) : FP_ERR_IO;
	*out_provider = unless_failed(status, made);
	return status;
}

void fp_provider_unregister(fp_provider_t *provider) {
	if (provider) unregisterProvider(provider->handle, calling == provider->handle);
	free(provider);
}

fp_status_t fp_promise_builder_new(fp_context_t *context, fp_provider_t *provider, fp_promise_builder_t **out_builder) {
	if (!out_builder) return FP_ERR_INVALID_ARGUMENT;
	*out_builder = NULL;
	if (!context || !provider) return FP_ERR_INVALID_ARGUMENT;
	fp_promise_builder_t *made = malloc(sizeof *made);
	fp_status_t status = made ? newBuilder(context->handle, provider->handle, &made->handle) : FP_ERR_IO;
	*out_builder = unless_failed(status, made);
	return status;
}

static fp_status_t add(fp_promise_builder_t *builder, const char *path, const fp_node_attr_t *attr, const char *id, int is_dir) {
	if (!builder || !path || !attr || !HAS(attr, mtime_nsec) || !id) return FP_ERR_INVALID_ARGUMENT;
	return addNode(builder->handle, (char *)path, *attr, (char *)id, is_dir);
}

fp_status_t fp_promise_add_dir(fp_promise_builder_t *builder, const char *relative_path, const fp_node_attr_t *attr, const char *provider_node_id) {
	return add(builder, relative_path, attr, provider_node_id, 1);
}

fp_status_t fp_promise_add_file(fp_promise_builder_t *builder, const char *relative_path, const fp_node_attr_t *attr, const char *provider_node_id) {
	return add(builder, relative_path, attr, provider_node_id, 0);
}

fp_status_t fp_promise_commit(fp_promise_builder_t *builder, char *out_path, size_t out_path_len) {
	if (!builder || !out_path || out_path_len == 0) return FP_ERR_INVALID_ARGUMENT;
	*out_path = '\0';
	keep_handlers_off_go_stacks();
	return commit(builder->handle, out_path, out_path_len);
}

void fp_promise_builder_free(fp_promise_builder_t *builder) {
	if (builder) release(builder->handle);
	free(builder);
}

fp_status_t fp_materialize(fp_context_t *context, const char *promise_path, const char *target_dir, const fp_materialize_options_t *options) {
	if (!context || !promise_path || !target_dir || (options && !HAS(options, conflict_policy))) return FP_ERR_INVALID_ARGUMENT;
	keep_handlers_off_go_stacks();
	return materialize(context->handle, (char *)promise_path, (char *)target_dir, options ? options->conflict_policy : FP_CONFLICT_FAIL,
		options && HAS(options, progress) ? options->progress : NULL,
		options && HAS(options, progress_user_data) ? (uintptr_t)options->progress_user_data : 0);
}
