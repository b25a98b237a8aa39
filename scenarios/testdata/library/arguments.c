/* Checks the layouts, and what each function does with bad arguments. Its argument is a private directory without a mount. */

#include <assert.h>
#include <fuse-promise/fuse-promise.h>
#include <signal.h>
#include <string.h>

#define INVALID(call) assert((call) == FP_ERR_INVALID_ARGUMENT)

#if UINTPTR_MAX == UINT64_MAX
_Static_assert(sizeof(fp_context_options_t) == 16 && sizeof(fp_provider_ops_t) == 16 && sizeof(fp_node_attr_t) == 24, "sizes");
_Static_assert(sizeof(fp_read_request_t) == 40 && sizeof(fp_read_response_t) == 24, "sizes");
_Static_assert(sizeof(fp_materialize_options_t) == 24 && offsetof(fp_materialize_progress_t, target_path) == 72, "sizes");
#endif

static fp_status_t refuse(const fp_read_request_t *request, fp_read_response_t *response, void *data) { return FP_ERR_IO; }

static void on_signal(int number) {}

int main(int argc, char **argv) {
	assert(!strcmp(fp_status_string(FP_OK), "ok") && !strcmp(fp_status_string(FP_ERR_VERSION_MISMATCH), "version mismatch"));
	assert(!strcmp(fp_status_string(11), "unknown status"));
	signal(SIGUSR1, on_signal);

	fp_context_t *context = (void *)1, *unmounted;
	fp_context_options_t options = FP_CONTEXT_OPTIONS_INIT;
	INVALID(fp_context_open(&options, NULL));
	options.struct_size--;
	INVALID(fp_context_open(&options, &context));
	assert(context == NULL);
	struct { fp_context_options_t known; long later; } larger = {{sizeof larger, FP_API_VERSION + 1, argv[1]}};
	assert(fp_context_open(&larger.known, &unmounted) == FP_ERR_VERSION_MISMATCH);
	larger.known.api_version--;
	assert(fp_context_open(&larger.known, &unmounted) == FP_OK && fp_context_open(NULL, &context) == FP_OK);
	struct sigaction action;
	assert(sigaction(SIGUSR1, NULL, &action) == 0 && action.sa_handler == on_signal && action.sa_flags & SA_ONSTACK);

	fp_provider_t *provider;
	fp_provider_ops_t ops = FP_PROVIDER_OPS_INIT(refuse), none = FP_PROVIDER_OPS_INIT(NULL), small = {sizeof ops - 1, refuse};
	INVALID(fp_provider_register(NULL, &ops, NULL, &provider));
	INVALID(fp_provider_register(context, NULL, NULL, &provider));
	INVALID(fp_provider_register(context, &none, NULL, &provider));
	INVALID(fp_provider_register(context, &small, NULL, &provider));
	INVALID(fp_provider_register(context, &ops, NULL, NULL));
	assert(fp_provider_register(unmounted, &ops, NULL, &provider) == FP_ERR_UNAVAILABLE && provider == NULL);
	assert(fp_provider_register(context, &ops, NULL, &provider) == FP_OK);

	fp_promise_builder_t *builder, *late;
	INVALID(fp_promise_builder_new(unmounted, provider, &builder));
	INVALID(fp_promise_builder_new(context, NULL, &builder));
	INVALID(fp_promise_builder_new(context, provider, NULL));
	assert(fp_promise_builder_new(context, provider, &builder) == FP_OK && fp_promise_builder_new(context, provider, &late) == FP_OK);
	fp_node_attr_t attr = {sizeof attr, 0600}, cut = {sizeof attr - 1};
	INVALID(fp_promise_add_dir(NULL, "d", &attr, "id"));
	INVALID(fp_promise_add_dir(builder, NULL, &attr, "id"));
	INVALID(fp_promise_add_dir(builder, "d", NULL, "id"));
	INVALID(fp_promise_add_dir(builder, "d", &cut, "id"));
	INVALID(fp_promise_add_file(builder, "f", &attr, NULL));
	INVALID(fp_promise_add_file(builder, "../f", &attr, "id"));
	assert(fp_promise_add_file(builder, "f", &attr, "id") == FP_OK);

	char path[4096] = "untouched";
	INVALID(fp_promise_commit(builder, NULL, sizeof path));
	INVALID(fp_promise_commit(builder, path, 0));
	INVALID(fp_promise_commit(builder, path, 8));
	assert(fp_promise_commit(builder, path, sizeof path) == FP_OK && !strcmp(strrchr(path, '/'), "/promise-1"));
	INVALID(fp_promise_add_file(builder, "g", &attr, "id"));

	fp_materialize_options_t empty = {0}, unknown = {sizeof unknown, 3}, early = {8, FP_CONFLICT_FAIL, (fp_materialize_progress_fn)1};
	INVALID(fp_materialize(NULL, path, argv[1], NULL));
	INVALID(fp_materialize(context, NULL, argv[1], NULL));
	INVALID(fp_materialize(context, path, NULL, NULL));
	INVALID(fp_materialize(context, path, argv[1], &empty));
	INVALID(fp_materialize(context, path, argv[1], &unknown));
	INVALID(fp_materialize(context, "/etc", argv[1], NULL));
	INVALID(fp_materialize(context, path, "/dev/null", NULL));
	assert(fp_materialize(unmounted, path, argv[1], NULL) == FP_ERR_UNAVAILABLE);
	assert(fp_materialize(context, path, argv[1], &early) == FP_OK);
	assert(fp_materialize(context, strcat(path, "/none"), argv[1], NULL) == FP_ERR_NOT_FOUND);
	INVALID(fp_promise_commit(builder, path, sizeof path));

	fp_context_close(context); /* what was made with it goes on */
	fp_provider_unregister(provider);
	assert(fp_promise_commit(late, path, sizeof path) == FP_ERR_PROVIDER_GONE);
	fp_promise_builder_free(late);
	fp_promise_builder_free(builder);
	fp_context_close(unmounted);
	fp_promise_builder_free(NULL);
	fp_provider_unregister(NULL);
	fp_context_close(NULL);
	return 0;
}
