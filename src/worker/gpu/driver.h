/* The back end of any device that has a dk_gpu_api, which only allocates, copies, launches and
 * multiplies. For each tile, dk_gather lays out patches, splits shares into four signed 8-bit
 * residues, and pads every side to 16, as cuBLAS's int8 kernels need. One batched product covers
 * all residues and groups, and dk_combine joins the residues. */
#ifndef DK_WORKER_GPU_DRIVER_H
#define DK_WORKER_GPU_DRIVER_H

#include "worker/backend.h"
#include "worker/gpu/api.h"

/* Opening loads the module of the device's kind. A missing module, driver or device is
 * DK_ERR_USAGE. */
extern const dk_backend dk_gpu_backend;

/* The two halves of opening. */
DK_MUST_USE dk_status dk_gpu_load_module(const char *name, const dk_gpu_api **api);
DK_MUST_USE dk_status dk_gpu_open(const dk_gpu_api *api, int index, int threads,
                                  dk_device **device);

#endif
