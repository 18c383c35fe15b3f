/* Trusted memory in pages. Those that do not fit a limit are sealed into a vault, least recently
 * used first. One thread calls at a time. */
#ifndef DK_TRAIN_PAGES_H
#define DK_TRAIN_PAGES_H

#include <stdbool.h>

#include "scheme/vault.h"

/* Zero but for `bytes` at first. It must not move while it holds anything. */
typedef struct dk_page {
    size_t bytes;
    void *data;       /* NULL unless it is resident */
    dk_ticket ticket; /* of a sealed copy that is up to date */
    uint64_t round;   /* in which it was last pinned */
    struct dk_page *older, *newer;
} dk_page;

typedef struct dk_spare_buffer {
    void *data;
    size_t bytes;
} dk_spare_buffer;

/* Zero but for `limit` and `folder` at first. */
typedef struct dk_pager {
    size_t limit;       /* SIZE_MAX for none */
    const char *folder; /* of the vault */
    size_t held, peak, sealed;

    dk_vault *vault;
    uint64_t round;
    dk_page *oldest, *newest;
    dk_spare_buffer *spares; /* reused, so that a step after the first faults in no memory */
    size_t spare_count, spare_capacity;
    dk_spare_buffer *slabs; /* that buffers are cut from, each with the bytes taken so far */
    size_t slab_count, slab_capacity;
} dk_pager;

/* Both kinds of writing keep what the page holds. An empty one is zeroed unless it is WRITE. */
typedef enum dk_access { DK_READ, DK_WRITE, DK_ADD } dk_access;

/* Makes `page->data` valid until the next dk_pager_unpin. */
DK_MUST_USE dk_status dk_pager_pin(dk_pager *pager, dk_page *page, dk_access access);
/* Lets go of all pinned pages. */
void dk_pager_unpin(dk_pager *pager);
/* Empties a page. */
void dk_pager_drop(dk_pager *pager, dk_page *page);
/* Gives what a pinned page holds to another of its size, in place of what that held. */
void dk_pager_move(dk_pager *pager, dk_page *from, dk_page *to);
/* Empties every resident page, and wipes the memory. */
void dk_pager_close(dk_pager *pager);

static inline bool dk_page_is_empty(const dk_page *page) {
    return !page->data && !page->ticket.serial;
}

#endif
