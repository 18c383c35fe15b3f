/* How local.c and remote.c make a link. */
#ifndef DK_WIRE_LINK_SETUP_H
#define DK_WIRE_LINK_SETUP_H

#include "wire/channel.h"
#include "wire/guard.h"
#include "wire/link_types.h"

typedef struct dk_region {
    void *at;
    size_t bytes;
    dk_guard *guard; /* NULL unless another party can truncate the file */
} dk_region;

/* Maps whole pages: of the file `fd`, shared, or of private memory when it is -1. */
DK_MUST_USE dk_status dk_region_map(int fd, size_t bytes, bool writable, dk_region *region);
void dk_region_unmap(dk_region *region);

typedef struct dk_link_parts {
    dk_channel channel;
    dk_region request, reply;
    bool shared; /* the worker maps both regions, so shares and results bypass the channel */
    int log_fd;  /* a pipe of what a local worker prints, or -1 */
} dk_link_parts;

#define DK_NO_LINK_PARTS ((dk_link_parts){.channel.fd = -1, .log_fd = -1})

DK_MUST_USE dk_status dk_link_capacity_validate(dk_link_capacity capacity);
void dk_link_parts_close(dk_link_parts *parts);

/* Takes over the parts, if it succeeds. */
DK_MUST_USE dk_status dk_link_new(const dk_link_parts *parts, dk_link **link);
/* The same for a channel that carries the shares too. */
DK_MUST_USE dk_status dk_link_over(const dk_channel *channel, dk_link_capacity capacity,
                                   dk_link **link);
DK_MUST_USE dk_status dk_link_greet(dk_link *link, const dk_deadline *deadline);

#endif
