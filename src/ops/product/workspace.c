#include "ops/product/workspace.h"

#include "base/memory.h"
#include "base/thread_pool.h"

enum { PASS_ELEMENTS = 1 << 16, SHARED_PASS_ELEMENTS = 1 << 19, MOST_PASS_ELEMENTS = 1 << 22 };

struct dk_workspace {
    struct {
        void *memory;
        size_t bytes;
    } scratch[DK_SCRATCH_COUNT];
    int threads;
    bool keeps_threads;
    dk_thread_pool *pool;
};

dk_status dk_workspace_new(int threads, dk_workspace **workspace) {
    if (threads < 1)
        return dk_fail(DK_ERR_USAGE, "the number of threads must be at least 1, not %d", threads);
    dk_workspace *made = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->threads = threads;
    *workspace = made;
    return DK_OK;
}

/* Scratch memory is wiped because the trusted side runs clear data through it. */
void dk_workspace_free(dk_workspace *workspace) {
    for (int i = 0; workspace && i < DK_SCRATCH_COUNT; i++)
        dk_free_secret(workspace->scratch[i].memory, workspace->scratch[i].bytes);
    dk_thread_pool_free(workspace ? workspace->pool : NULL);
    free(workspace);
}

void dk_workspace_keep_threads(dk_workspace *workspace) {
    workspace->keeps_threads = true;
}

void *dk_workspace_scratch(dk_workspace *workspace, dk_scratch_use which, size_t bytes) {
    void **memory = &workspace->scratch[which].memory;
    size_t *held = &workspace->scratch[which].bytes;
    if (!*memory || *held < bytes) {
        dk_free_secret(*memory, *held);
        *memory = dk_alloc(bytes, 1);
        *held = bytes;
    }
    return *memory;
}

int dk_workspace_threads(const dk_workspace *workspace) {
    return workspace->threads;
}

size_t dk_pass_items(const dk_workspace *workspace, size_t elements, size_t wanted) {
    /* Each pass has to wake its threads, so with several it is made longer. */
    const size_t cached = workspace->threads > 1 ? SHARED_PASS_ELEMENTS : PASS_ELEMENTS;
    const size_t items = DK_MIN(DK_MAX(wanted, cached / elements), MOST_PASS_ELEMENTS / elements);
    return DK_MAX(items, 1);
}

typedef struct loop {
    dk_task *task;
    const void *context;
} loop;

static dk_status run_task(void *user, size_t thread, size_t index) {
    const loop *l = user;
    l->task(l->context, index, (int)thread);
    return DK_OK;
}

void dk_workspace_run(dk_workspace *workspace, size_t count, dk_task *task, const void *context) {
    const size_t threads = (size_t)workspace->threads;
    loop tasks = {task, context};
    if (workspace->keeps_threads && !workspace->pool && threads > 1 && count > 1)
        (void)!dk_thread_pool_new(threads, threads, &workspace->pool);
    /* These tasks cannot fail. */
    if (workspace->pool)
        (void)!dk_thread_pool_run(workspace->pool, count, run_task, &tasks);
    else
        (void)!dk_run_in_parallel(threads, count, run_task, &tasks);
}
