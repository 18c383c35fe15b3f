/* What every command of the form `MODEL [INPUT...]` starts from. */
#ifndef DK_CLI_JOB_H
#define DK_CLI_JOB_H

#include "cli/arguments.h"
#include "data/inputs.h"
#include "data/tensors.h"

#define DK_COLUMNS_KEY "darknight.columns"

typedef struct dk_job {
    dk_model *model;
    dk_inputs *inputs;   /* checked, and ready to be read */
    dk_shape sample;     /* with no free axis */
    dk_tensor_set named; /* see cli/tensor_job.h */
    size_t batch;        /* likewise */
} dk_job;

/* Gives what the flags left unset in `settings` the values of the model's metadata. */
DK_MUST_USE dk_status dk_job_read_metadata(const dk_model *model, const char *path,
                                           dk_preprocess_settings *settings);

/* For inputs that are arrays. */
void dk_job_warn_of_unused_flags(const dk_preprocess_settings *flags);

/* Opens the first operand as the model and the others, if any, as its inputs. Preprocessing flags
 * override the model's metadata. Close `job` whatever the result. */
DK_MUST_USE dk_status dk_job_open(const dk_arguments *arguments, dk_job *job);
/* The same for inputs that are sealed with `seal`, unless it is NULL. */
DK_MUST_USE dk_status dk_job_open_sealed(const dk_arguments *arguments, const dk_seal *seal,
                                         dk_job *job);
/* Its two halves. */
DK_MUST_USE dk_status dk_job_open_model(const dk_arguments *arguments, dk_job *job);
DK_MUST_USE dk_status dk_job_open_samples(const dk_arguments *arguments, const dk_seal *seal,
                                          dk_job *job);
void dk_job_close(dk_job *job);

/* What inputs need to know of a model, here or on a server. */
typedef struct dk_job_model {
    const char *name; /* for messages */
    dk_shape sample;
    const char *(*metadata)(const void *owner, const char *key);
    const void *owner;
} dk_job_model;

/* The second half of dk_job_open_sealed, for the operands from `first` on. */
DK_MUST_USE dk_status dk_job_open_inputs(const dk_arguments *arguments, size_t first,
                                         const dk_job_model *model, const dk_seal *seal,
                                         dk_job *job);

#endif
