/* A CPU stand-in for the calls of the CUDA runtime and cuBLAS that the CUDA module makes, built on
 * NVIDIA's own headers. It aborts on a call that breaks a documented rule. Device pointers fault
 * when the host follows them, and a stream runs nothing until it is waited for. */
#ifndef DK_TESTS_CUDA_STAND_IN_H
#define DK_TESTS_CUDA_STAND_IN_H

#include <stdbool.h>
#include <stddef.h>

enum { STAND_IN_LARGE, STAND_IN_SMALL, STAND_IN_DEVICES };
#define STAND_IN_SMALL_BYTES ((size_t)2 << 20)

/* Buffers, streams and handles not yet freed. */
int stand_in_live_objects(void);
size_t stand_in_uploaded_bytes(void);
/* Bytes that went either way between the device and memory from cudaHostRegister. */
size_t stand_in_direct_bytes(void);
/* Uploads that were started while another stream had work to do. */
int stand_in_overlapped_uploads(void);
/* The other extreme of timing: work runs as soon as it is given. */
void stand_in_run_at_once(bool at_once);
/* Makes cudaHostRegister fail, as for the mapping of a file on disk. Returns how often it has been
 * called since the last call of this. */
int stand_in_refuse_pins(bool refuse);
/* Of the calls that make something or start work, the nth from now fails; 0 for none. Returns how
 * far off the failure asked for earlier still was. */
int stand_in_fail_call(int nth);

#endif
