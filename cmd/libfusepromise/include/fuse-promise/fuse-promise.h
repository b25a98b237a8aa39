/*
 * libfusepromise: offers files to a fabricfs mount before their bytes are there.
 *
 * A provider declares a tree and commits it. The tree appears in the mount at
 * once, and the provider's callback is asked for bytes when someone reads them.
 *
 * Strings are UTF-8, and are copied. Start each struct from its FP_*_INIT, which
 * sets struct_size; a larger struct, from a later header, is accepted. Any thread
 * may call, but not the child of a fork() before its exec().
 */
#ifndef FUSE_PROMISE_FUSE_PROMISE_H
#define FUSE_PROMISE_FUSE_PROMISE_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define FP_API_VERSION 1u

/* Statuses */

typedef uint32_t fp_status_t;

#define FP_OK                   ((fp_status_t)0u)
#define FP_ERR_INVALID_ARGUMENT ((fp_status_t)1u)
#define FP_ERR_UNAVAILABLE      ((fp_status_t)2u) /* no mount, or it has no room */
#define FP_ERR_PERMISSION       ((fp_status_t)3u)
#define FP_ERR_NOT_FOUND        ((fp_status_t)4u)
#define FP_ERR_ALREADY_EXISTS   ((fp_status_t)5u)
#define FP_ERR_PROVIDER_GONE    ((fp_status_t)6u)
#define FP_ERR_IO               ((fp_status_t)7u)
#define FP_ERR_TIMEOUT          ((fp_status_t)8u)
#define FP_ERR_CANCELLED        ((fp_status_t)9u)
#define FP_ERR_VERSION_MISMATCH ((fp_status_t)10u)

/* Returns a constant text, also for a status that does not exist. */
const char *fp_status_string(fp_status_t status);

/* Contexts say which mount is meant. */

typedef struct fp_context fp_context_t;

typedef struct fp_context_options {
	uint32_t struct_size;
	uint32_t api_version;
	/*
	 * The mount is fuse-promise/ in this directory, which must be yours and closed to
	 * others. NULL stands for the mount $FABRICFS_MOUNT, or else for $XDG_RUNTIME_DIR.
	 */
	const char *runtime_dir;
} fp_context_options_t;

#define FP_CONTEXT_OPTIONS_INIT { sizeof(fp_context_options_t), FP_API_VERSION, NULL }

/* options may be NULL. The mount need not be there yet. */
fp_status_t fp_context_open(const fp_context_options_t *options, fp_context_t **out_context);

/* This and the other functions that free something do nothing with NULL. */
void fp_context_close(fp_context_t *context);

/* Providers answer reads. */

typedef struct fp_provider fp_provider_t;

typedef struct fp_read_request {
	const char *promise_id; /* as in "promise-1" */
	const char *node_id;    /* as given to fp_promise_add_file */
	const char *relative_path;
	uint64_t offset;
	size_t length; /* never past the file's end */
} fp_read_request_t;

typedef struct fp_read_response {
	uint8_t *buffer;
	size_t buffer_len;
	size_t bytes_written; /* for the callback to set; it is asked again for the rest */
} fp_read_response_t;

/*
 * Runs on a thread of the library, and must keep none of its pointers. Anything but
 * FP_OK with 1 to buffer_len bytes is EIO to the reader. A provider's calls come one
 * at a time, unless one has taken over two seconds and its reader has given up.
 */
typedef fp_status_t (*fp_provider_read_fn)(const fp_read_request_t *request, fp_read_response_t *response, void *user_data);

typedef struct fp_provider_ops {
	uint32_t struct_size;
	fp_provider_read_fn read;
} fp_provider_ops_t;

#define FP_PROVIDER_OPS_INIT(read_fn) { sizeof(fp_provider_ops_t), (read_fn) }

/* The provider connects again by itself when the mount's serving process is replaced. */
fp_status_t fp_provider_register(fp_context_t *context, const fp_provider_ops_t *ops, void *user_data, fp_provider_t **out_provider);

/* Waits for the provider's other callbacks to return; none runs afterwards. A callback may call it. */
void fp_provider_unregister(fp_provider_t *provider);

/* Builders gather one tree. */

typedef struct fp_promise_builder fp_promise_builder_t;

typedef struct fp_node_attr {
	uint32_t struct_size;
	uint32_t mode;      /* at most 07777; the set-ID bits are dropped */
	uint64_t size;      /* 0 for a directory */
	int64_t mtime_nsec; /* since 1970 */
} fp_node_attr_t;

#define FP_NODE_ATTR_INIT { sizeof(fp_node_attr_t), 0u, 0u, 0 }

/* The provider must be of this context. */
fp_status_t fp_promise_builder_new(fp_context_t *context, fp_provider_t *provider, fp_promise_builder_t **out_builder);

/*
 * A path has no leading slash and no "..". Its directory must have been added, or
 * this is FP_ERR_NOT_FOUND. The ID is any text but the empty one.
 */
fp_status_t fp_promise_add_dir(fp_promise_builder_t *builder, const char *relative_path, const fp_node_attr_t *attr, const char *provider_node_id);
fp_status_t fp_promise_add_file(fp_promise_builder_t *builder, const char *relative_path, const fp_node_attr_t *attr, const char *provider_node_id);

/*
 * Makes the tree appear, and writes its absolute path. That needs room for a promise's number
 * of 20 digits, or nothing is committed. After FP_OK, the builder can only be freed.
 */
fp_status_t fp_promise_commit(fp_promise_builder_t *builder, char *out_path, size_t out_path_len);

void fp_promise_builder_free(fp_promise_builder_t *builder);

/* Materializing copies promised files to real ones. */

typedef uint32_t fp_conflict_policy_t;

#define FP_CONFLICT_FAIL      ((fp_conflict_policy_t)0u) /* copy nothing if the name is taken */
#define FP_CONFLICT_OVERWRITE ((fp_conflict_policy_t)1u) /* replace files, and merge directories */
#define FP_CONFLICT_RENAME    ((fp_conflict_policy_t)2u) /* call the copy "name (1)" */

typedef struct fp_materialize_progress {
	uint32_t struct_size;
	uint64_t entries_done;
	uint64_t entries_total;
	uint64_t bytes_written;
	uint64_t bytes_total;
	uint64_t files_written;
	uint64_t files_total;
	uint64_t directories_created;
	uint64_t directories_total;
	const char *target_path;
} fp_materialize_progress_t;

/* Runs on the caller's thread. Anything but FP_OK cancels the copy, and is what fp_materialize returns. */
typedef fp_status_t (*fp_materialize_progress_fn)(const fp_materialize_progress_t *progress, void *user_data);

typedef struct fp_materialize_options {
	uint32_t struct_size;
	fp_conflict_policy_t conflict_policy;
	fp_materialize_progress_fn progress; /* may be NULL */
	void *progress_user_data;
} fp_materialize_options_t;

#define FP_MATERIALIZE_OPTIONS_INIT { sizeof(fp_materialize_options_t), FP_CONFLICT_FAIL, NULL, NULL }

/*
 * Copies a promised file or directory, under its own name, into target_dir, which must exist and
 * be no symlink. options may be NULL. After a failure, all that was created is removed.
 */
fp_status_t fp_materialize(fp_context_t *context, const char *promise_path, const char *target_dir, const fp_materialize_options_t *options);

#ifdef __cplusplus
}
#endif

#endif
