#include "train/pages.h"

#include <string.h>

#include "base/memory.h"

#define SLAB_BYTES ((size_t)64 << 20)
#define LEAST_IN_SLAB ((size_t)256 << 10)

static void unlist(dk_pager *pager, dk_page *page) {
    *(page->older ? &page->older->newer : &pager->oldest) = page->newer;
    *(page->newer ? &page->newer->older : &pager->newest) = page->older;
}

static void list_as_newest(dk_pager *pager, dk_page *page) {
    page->older = pager->newest;
    page->newer = NULL;
    *(pager->newest ? &pager->newest->newer : &pager->oldest) = page;
    pager->newest = page;
    page->round = pager->round;
}

/* Without a limit no buffer is given back, so those too small for huge pages of their own can share
 * some. That spares most page faults, and a tenth of the time of a pass over memory. */
static bool is_in_slab(const dk_pager *pager, size_t bytes) {
    return pager->limit == SIZE_MAX && bytes >= LEAST_IN_SLAB && bytes <= SLAB_BYTES / 8;
}

static void *cut_from_slab(dk_pager *pager, size_t bytes) {
    /* A load waits for a recent store whose address is the same but for whole pages. */
    bytes = dk_round_up(bytes, 4096);
    if (!pager->slab_count || pager->slabs[pager->slab_count - 1].bytes + bytes > SLAB_BYTES) {
        if (!dk_reserve(&pager->slabs, &pager->slab_capacity, pager->slab_count + 1,
                        sizeof *pager->slabs) ||
            !(pager->slabs[pager->slab_count].data = dk_alloc(SLAB_BYTES, 1)))
            return NULL;
        pager->slab_count++;
    }
    dk_spare_buffer *slab = &pager->slabs[pager->slab_count - 1];
    slab->bytes += bytes;
    return (char *)slab->data + slab->bytes - bytes;
}

static void free_buffer(dk_pager *pager, dk_spare_buffer buffer) {
    if (!is_in_slab(pager, buffer.bytes))
        dk_free_secret(buffer.data, buffer.bytes);
    pager->held -= buffer.bytes;
}

static void give_up_buffer(dk_pager *pager, dk_page *page) {
    const dk_spare_buffer buffer = {page->data, page->bytes};
    if (dk_reserve(&pager->spares, &pager->spare_capacity, pager->spare_count + 1, sizeof buffer))
        pager->spares[pager->spare_count++] = buffer;
    else
        free_buffer(pager, buffer);
    unlist(pager, page);
    page->data = NULL;
}

/* The last one that was given up is the most likely to be in a cache. */
static void *take_spare(dk_pager *pager, size_t bytes) {
    for (size_t i = pager->spare_count; i-- > 0;) {
        if (pager->spares[i].bytes != bytes)
            continue;
        void *data = pager->spares[i].data;
        memmove(pager->spares + i, pager->spares + i + 1,
                (--pager->spare_count - i) * sizeof *pager->spares);
        return data;
    }
    return NULL;
}

static dk_status evict_oldest(dk_pager *pager) {
    dk_page *page = pager->oldest;
    if (!page || page->round == pager->round)
        return dk_fail(DK_ERR_USAGE, "--trusted-memory is too small for one layer; raise it");
    if (!pager->vault)
        DK_TRY(dk_vault_open(pager->folder, &pager->vault));
    if (!page->ticket.serial) {
        DK_TRY(dk_vault_put(pager->vault, page->data, page->bytes, &page->ticket));
        pager->sealed += page->bytes;
    }
    give_up_buffer(pager, page);
    return DK_OK;
}

static dk_status find_buffer(dk_pager *pager, size_t bytes, void **data) {
    for (*data = take_spare(pager, bytes); !*data; *data = take_spare(pager, bytes)) {
        if (bytes <= pager->limit - pager->held) {
            *data = is_in_slab(pager, bytes) ? cut_from_slab(pager, bytes)
                                             : dk_alloc(DK_MAX(bytes, 1), 1);
            if (!*data)
                return dk_fail(DK_ERR_SYSTEM,
                               "out of memory; lower --batch, or set --trusted-memory");
            pager->held += bytes;
            pager->peak = DK_MAX(pager->peak, pager->held);
            break;
        }
        if (pager->spare_count)
            free_buffer(pager, pager->spares[--pager->spare_count]);
        else
            DK_TRY(evict_oldest(pager));
    }
    return DK_OK;
}

static dk_status bring_in(dk_pager *pager, dk_page *page, dk_access access) {
    void *data = NULL;
    DK_TRY(find_buffer(pager, page->bytes, &data));
    page->data = data;
    list_as_newest(pager, page);
    if (!page->ticket.serial) {
        if (access != DK_WRITE)
            memset(data, 0, page->bytes);
        return DK_OK;
    }
    const dk_status status = dk_vault_read(pager->vault, &page->ticket, data);
    if (status != DK_OK)
        give_up_buffer(pager, page);
    return status;
}

dk_status dk_pager_pin(dk_pager *pager, dk_page *page, dk_access access) {
    if (page->data) {
        unlist(pager, page);
        list_as_newest(pager, page);
    } else {
        DK_TRY(bring_in(pager, page, access));
    }
    if (access != DK_READ)
        dk_vault_discard(pager->vault, &page->ticket);
    return DK_OK;
}

void dk_pager_unpin(dk_pager *pager) {
    pager->round++;
}

void dk_pager_drop(dk_pager *pager, dk_page *page) {
    if (page->data)
        give_up_buffer(pager, page);
    dk_vault_discard(pager->vault, &page->ticket);
}

void dk_pager_move(dk_pager *pager, dk_page *from, dk_page *to) {
    dk_pager_drop(pager, to);
    unlist(pager, from);
    *to = *from;
    *from = (dk_page){.bytes = to->bytes};
    list_as_newest(pager, to);
}

void dk_pager_close(dk_pager *pager) {
    while (pager->oldest)
        dk_pager_drop(pager, pager->oldest);
    while (pager->spare_count)
        free_buffer(pager, pager->spares[--pager->spare_count]);
    free(pager->spares);
    for (size_t i = 0; i < pager->slab_count; i++)
        dk_free_secret(pager->slabs[i].data, pager->slabs[i].bytes);
    free(pager->slabs);
    dk_vault_close(pager->vault);
    *pager = (dk_pager){0};
}
