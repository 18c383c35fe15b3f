/* The parts of darknight doctor that are not about finding devices. */
#ifndef DK_CLI_DOCTOR_H
#define DK_CLI_DOCTOR_H

#include "base/status.h"

/* Prints what a bug report needs of this machine. */
void dk_doctor_describe_machine(void);

/* Runs a small network under the default scheme for one GPU, through a confined worker on `device`,
 * and compares it with the trusted side's own result. Prints what passed. */
DK_MUST_USE dk_status dk_doctor_try_inference(const char *device);

#endif
