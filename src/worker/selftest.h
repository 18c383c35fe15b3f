/* The check that a device passes before it takes any work. */
#ifndef DK_WORKER_SELFTEST_H
#define DK_WORKER_SELFTEST_H

#include "worker/backend.h"

/* Runs every operation on values that expose saturating 8-bit products, overflowing sums and
 * floats of reduced precision. A wrong result is DK_ERR_INTEGRITY. */
DK_MUST_USE dk_status dk_device_self_test(const dk_backend *backend, dk_device *device);
/* The same. A sanitized build leaves out the long sums, which would be half of a worker's start. */
DK_MUST_USE dk_status dk_device_test_at_start(const dk_backend *backend, dk_device *device);

#endif
