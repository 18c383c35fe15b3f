/* Jobs that go through named tensors: .npz in or out, or a model that takes no plain samples. */
#ifndef DK_CLI_TENSOR_JOB_H
#define DK_CLI_TENSOR_JOB_H

#include "cli/job.h"

bool dk_names_an_npz(const char *path);

/* As dk_job_open_sealed, but sets the job's `named` if its model, its input or `all_outputs` calls
 * for them. Without an input they have the model's shapes, and no data.
 *
 * Photos for a model that takes uint8 stay in `inputs`. Then `batch` of them go in each run, and
 * `named` has only the shape of the first. */
DK_MUST_USE dk_status dk_job_open_any(const dk_arguments *arguments, const dk_seal *seal,
                                      bool all_outputs, dk_job *job);

/* These two are dk_session_output_shape and dk_session_stream for a job with a `batch`. */
DK_MUST_USE dk_status dk_job_batch_output_shape(const dk_job *job, const dk_session *session,
                                                dk_shape *sample);
DK_MUST_USE dk_status dk_job_stream_batches(const dk_job *job, dk_session *session,
                                            dk_read_fn *read, dk_write_fn *write, void *user);

#endif
