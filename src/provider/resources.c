#include "provider/resources.h"

#include "base/memory.h"
#include "offload/report.h"

/* Links are made before shapes are known. They take memory only as it is used, except that a remote
 * worker may reserve it. */
#define LOCAL_LINK_BYTES ((size_t)1 << 30)
#define REMOTE_LINK_BYTES ((size_t)256 << 20)

dk_status dk_resources_init(dk_resources *resources) {
    sem_init(&resources->cores, 0, (unsigned)resources->options->threads);
    resources->thread_count = resources->options->record ? 1 : 2 * resources->options->threads;
    resources->threads = calloc(resources->thread_count, sizeof *resources->threads);
    resources->taken_handles = calloc(DK_MAX_LAYERS + 1, sizeof *resources->taken_handles);
    if (!resources->threads || !resources->taken_handles)
        return dk_fail_memory();
    return dk_worker_list_make(resources->options, &resources->workers);
}

static dk_status open_pool(dk_resources *resources) {
    return dk_pool_open(resources->options, &resources->workers, resources->thread_count,
                        resources->capacity, &resources->never, &resources->pool);
}

dk_status dk_resources_start(dk_resources *resources) {
    if (resources->pool)
        return DK_OK;
    dk_worker_list *workers = &resources->workers;
    const size_t bytes = workers->count > workers->locals ? REMOTE_LINK_BYTES : LOCAL_LINK_BYTES;
    resources->capacity = (dk_link_capacity){bytes, bytes};
    dk_status status = open_pool(resources);
    if (status == DK_ERR_PRIVACY && dk_worker_list_fall_back(workers)) {
        dk_pool_close(resources->pool);
        resources->pool = NULL;
        status = open_pool(resources);
    }
    DK_TRY(status);
    const dk_scheme_setup setup = dk_scheme_setup_for(resources->options);
    if (workers->policy.scheme->open)
        DK_TRY(workers->policy.scheme->open(&setup, &resources->shared));
    for (size_t i = 0; i < resources->thread_count; i++) {
        resources->threads[i].offloader = (dk_offloader){.pool = resources->pool,
                                                         .context = i,
                                                         .capacity = resources->capacity,
                                                         .cores = &resources->cores};
        DK_TRY(dk_offloader_init(&resources->threads[i].offloader));
    }
    return DK_OK;
}

void dk_resources_release(dk_resources *resources) {
    for (size_t i = 0; resources->threads && i < resources->thread_count; i++) {
        dk_offloader_release(&resources->threads[i].offloader);
        dk_linear_scratch_release(&resources->threads[i].linear);
        dk_scratch_release(&resources->threads[i].arena);
    }
    dk_pool_close(resources->pool);
    if (resources->shared)
        resources->workers.policy.scheme->close(resources->shared);
    free(resources->threads);
    free(resources->taken_handles);
    dk_worker_list_release(&resources->workers);
    dk_options_free(resources->options);
    *resources = (dk_resources){0};
}

dk_traffic dk_resources_traffic(const dk_resources *resources) {
    dk_traffic total = {0};
    for (size_t i = 0; resources->threads && i < resources->thread_count; i++)
        dk_traffic_add(&total, &resources->threads[i].offloader.traffic);
    return total;
}
