/* Promises one file, prints the promise's path, and provides the file until its input ends. */

#include <fuse-promise/fuse-promise.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

static fp_status_t read_text(const fp_read_request_t *request, fp_read_response_t *response, void *text) {
	memcpy(response->buffer, (char *)text + request->offset, request->length);
	response->bytes_written = request->length;
	return FP_OK;
}

static void check(fp_status_t status) {
	if (status != FP_OK) {
		fprintf(stderr, "hello: %s\n", fp_status_string(status));
		exit(1);
	}
}

int main(void) {
	char text[] = "Hello from C\n", path[4096];
	fp_provider_ops_t ops = FP_PROVIDER_OPS_INIT(read_text);
	fp_node_attr_t attr = FP_NODE_ATTR_INIT;
	fp_context_t *context;
	fp_provider_t *provider;
	fp_promise_builder_t *builder;

	attr.mode = 0444;
	attr.size = strlen(text);
	check(fp_context_open(NULL, &context));
	check(fp_provider_register(context, &ops, text, &provider));
	check(fp_promise_builder_new(context, provider, &builder));
	check(fp_promise_add_file(builder, "hello.txt", &attr, "hello"));
	check(fp_promise_commit(builder, path, sizeof path));
	fp_promise_builder_free(builder);

	puts(path);
	fflush(stdout);
	while (getchar() != EOF) {}
	fp_provider_unregister(provider);
	fp_context_close(context);
	return 0;
}
