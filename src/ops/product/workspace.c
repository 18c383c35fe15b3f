#include "ops/product/workspace.h"

#include <pthread.h>
#include <stdatomic.h>

#include "base/memory.h"

enum { PASS_ELEMENTS = 1 << 16, SHARED_PASS_ELEMENTS = 1 << 19, MOST_PASS_ELEMENTS = 1 << 22 };

typedef struct task_queue {
    dk_task *task;
    const void *context;
    size_t count;
    atomic_size_t next;
} task_queue;

typedef struct runner {
    pthread_t thread;
    task_queue *queue;
    int index;
} runner;

struct dk_workspace {
    struct {
        void *memory;
        size_t bytes;
    } scratch[DK_SCRATCH_COUNT];
    int threads;
    runner runners[];
};

dk_status dk_workspace_new(int threads, dk_workspace **workspace) {
    if (threads < 1)
        return dk_fail(DK_ERR_USAGE, "the number of threads must be at least 1, not %d", threads);
    dk_workspace *made = calloc(1, sizeof *made + (size_t)threads * sizeof(runner));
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
    free(workspace);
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
    /* Each pass starts its threads anew, so with several it is made longer. */
    const size_t cached = workspace->threads > 1 ? SHARED_PASS_ELEMENTS : PASS_ELEMENTS;
    const size_t items = DK_MIN(DK_MAX(wanted, cached / elements), MOST_PASS_ELEMENTS / elements);
    return DK_MAX(items, 1);
}

static void *drain(void *argument) {
    const runner *self = argument;
    task_queue *queue = self->queue;
    for (size_t task = queue->next++; task < queue->count; task = queue->next++)
        queue->task(queue->context, task, self->index);
    return NULL;
}

/* If a thread cannot be started, those that could do its tasks. */
void dk_workspace_run(dk_workspace *workspace, size_t count, dk_task *task, const void *context) {
    task_queue queue = {.task = task, .context = context, .count = count};
    int running = 1;
    for (; running < workspace->threads && (size_t)running < count; running++) {
        runner *helper = &workspace->runners[running];
        *helper = (runner){.queue = &queue, .index = running};
        if (pthread_create(&helper->thread, NULL, drain, helper) != 0)
            break;
    }
    drain(&(runner){.queue = &queue});
    for (int i = 1; i < running; i++)
        pthread_join(workspace->runners[i].thread, NULL);
}
