#ifndef DK_TESTS_UPLOAD_H
#define DK_TESTS_UPLOAD_H

#include "wire/link.h"

static inline dk_status upload_and_wait(dk_link *link, const void *weights, dk_timeout timeout) {
    DK_TRY(dk_link_begin_upload(link, weights, timeout));
    return dk_link_end_upload(link, timeout);
}

#endif
