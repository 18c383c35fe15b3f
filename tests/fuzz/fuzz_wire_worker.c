/* The input is all that a trusted side sends to a CPU worker. Its first byte picks the transport.
 */
#include <pthread.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <unistd.h>

#include "worker/serve.h"

#define MAX_INPUT 8192
#define REGION_BYTES 4096
#define MEMORY_LIMIT 32768

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size);

static void serve_with(dk_worker *worker, dk_link_parts *parts) {
    if (dk_store_new(worker->backend, worker->device, MEMORY_LIMIT, !parts->shared,
                     &worker->store) != DK_OK)
        abort();
    const dk_status any_outcome = dk_serve(worker, parts);
    (void)any_outcome;
    /* Whatever happened, all of the memory must be available again. */
    dk_buffer all = {0};
    if (dk_store_grow(worker->store, &all, MEMORY_LIMIT) != DK_OK)
        abort();
    dk_store_drop(worker->store, &all);
    dk_store_free(worker->store);
}

static void *discard_answers(void *fd) {
    dk_channel_linger(&(dk_channel){.fd = *(int *)fd}, 60);
    return NULL;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size) {
    static dk_worker worker = {.backend = &dk_cpu_backend};
    if (size < 1 || size > MAX_INPUT)
        return 0;
    int ends[2];
    pthread_t reader;
    if ((!worker.device &&
         worker.backend->open((dk_device_id){"cpu", 0}, 1, &worker.device) != DK_OK) ||
        socketpair(AF_UNIX, SOCK_STREAM, 0, ends) != 0 || write(ends[1], data + 1, size - 1) < 0 ||
        shutdown(ends[1], SHUT_WR) != 0 ||
        pthread_create(&reader, NULL, discard_answers, &ends[1]) != 0)
        abort();
    dk_link_parts parts = {.channel.fd = ends[0], .shared = data[0] & 1, .log_fd = -1};
    if (parts.shared && (dk_region_map(-1, REGION_BYTES, false, &parts.request) != DK_OK ||
                         dk_region_map(-1, REGION_BYTES, true, &parts.reply) != DK_OK))
        abort();
    serve_with(&worker, &parts);
    dk_link_parts_close(&parts);
    pthread_join(reader, NULL);
    close(ends[1]);
    return 0;
}
