/* darknight: private, verified neural networks on untrusted accelerators.
 *
 * No function prints, exits or aborts. One that fails returns a status other than DK_OK and leaves
 * its reason in dk_last_error(). Functions that free or close accept NULL. */
#ifndef DARKNIGHT_H
#define DARKNIGHT_H

#include <stddef.h>
#include <stdint.h>

#ifdef __cplusplus
extern "C" {
#endif

#define DK_API __attribute__((visibility("default")))
#define DK_MUST_USE __attribute__((warn_unused_result))

#define DK_MAX_RANK 8

typedef enum dk_status {
    DK_OK = 0,
    DK_ERR_INPUT = 1,     /* a model, array or file is damaged or unsupported */
    DK_ERR_USAGE = 2,     /* an option or argument is wrong */
    DK_ERR_INTEGRITY = 3, /* a worker's result was wrong and could not be replaced */
    DK_ERR_PRIVACY = 4,   /* the setting would show workers the data */
    DK_ERR_SYSTEM = 5,    /* out of memory, disk or another resource */
    DK_ERR_WORKER = 6,    /* workers were lost or could not be reached */
    DK_ERR_CANCELLED = 7
} dk_status;

DK_API const char *dk_version(void);

/* Why this thread's last failed call failed: one UTF-8 text without control characters. */
DK_API const char *dk_last_error(void);

/* Frees a text that this library returned through a `char **`. */
DK_API void dk_text_free(char *text);

/* ---- Options ---- */

typedef struct dk_options dk_options;

DK_API DK_MUST_USE dk_status dk_options_new(dk_options **options);
DK_API void dk_options_free(dk_options *options);

/* Names and values are the command line's, without dashes: ("scheme", "slalom"), ("k", "4").
 * A switch takes "true" or "false". Setting "worker" again adds a worker. */
DK_API DK_MUST_USE dk_status dk_options_set(dk_options *options, const char *name,
                                            const char *value);

/* Receives what a user should know, such as a dropped worker. Called from any thread, one call at
 * a time. */
typedef void dk_notice_fn(void *user, const char *line);
DK_API void dk_options_on_notice(dk_options *options, dk_notice_fn *notice, void *user);

/* ---- Models ---- */

typedef struct dk_model dk_model;

typedef struct dk_shape {
    int rank;
    int64_t dims[DK_MAX_RANK];
} dk_shape;

DK_API DK_MUST_USE dk_status dk_model_open(const char *path, dk_model **model);
/* The same for inference under "trusted-memory": large weights stay in the model's files, which
 * must not change while it is open. */
DK_API DK_MUST_USE dk_status dk_model_open_lean(const char *path, dk_model **model);
DK_API void dk_model_close(dk_model *model);

/* One sample of the input, so without the batch axis. An axis of free length is -1, and the rank
 * is -1 when the model declares no shape. */
DK_API dk_shape dk_model_sample_shape(const dk_model *model);

/* Element types, numbered as in ONNX. A boolean takes one byte. */
typedef enum dk_type {
    DK_TYPE_FLOAT32 = 1,
    DK_TYPE_UINT8 = 2,
    DK_TYPE_INT8 = 3,
    DK_TYPE_UINT16 = 4,
    DK_TYPE_INT16 = 5,
    DK_TYPE_INT32 = 6,
    DK_TYPE_INT64 = 7,
    DK_TYPE_BOOL = 9,
    DK_TYPE_FLOAT16 = 10,
    DK_TYPE_FLOAT64 = 11,
    DK_TYPE_UINT32 = 12,
    DK_TYPE_UINT64 = 13
} dk_type;

/* An input or output as the model declares it. */
typedef struct dk_port {
    const char *name;
    dk_type type;
    dk_shape
        shape; /* with the batch axis; -1 for a free axis, or as the rank if none is declared */
    const char *axis_names[DK_MAX_RANK]; /* of free axes, or NULL */
} dk_port;

/* In the model's order. They live as long as the model. */
DK_API const dk_port *dk_model_inputs(const dk_model *model, size_t *count);
DK_API const dk_port *dk_model_outputs(const dk_model *model, size_t *count);

/* The value of a metadata entry, or NULL. It lives as long as the model. */
DK_API const char *dk_model_metadata(const dk_model *model, const char *key);

/* ---- Inference ---- */

typedef struct dk_session dk_session;

/* Describes in JSON what dk_session_open would set up. Starts and contacts no worker. */
DK_API DK_MUST_USE dk_status dk_plan(const dk_model *model, const dk_options *options,
                                     const dk_shape *sample, char **json);

/* Starts or connects to the workers and gives them the weights. `options` may be NULL for the
 * defaults, and `sample` when the model fixes the shape. The model must outlive the session.
 * The calling process becomes non-dumpable. In a forked child the session fails with
 * DK_ERR_PRIVACY, and closing it does nothing; the same holds for a trainer. */
DK_API DK_MUST_USE dk_status dk_session_open(const dk_model *model, const dk_options *options,
                                             const dk_shape *sample, dk_session **session);
DK_API void dk_session_close(dk_session *session);

/* One sample of the model's first output. */
DK_API dk_shape dk_session_output_shape(const dk_session *session);

/* Does ahead of need the work that `samples` samples will take: under slalom it stocks pads, up to
 * 4 GiB of them, and under other schemes it does nothing. Runs work without it. */
DK_API DK_MUST_USE dk_status dk_session_prepare(dk_session *session, size_t samples);

/* Runs `count` row-major samples. A session takes one run or stream at a time. */
DK_API DK_MUST_USE dk_status dk_session_run(dk_session *session, const float *input, size_t count,
                                            float *output);

/* Fills up to `capacity` samples and sets `count`; a count of 0 ends the stream. */
typedef dk_status dk_read_fn(void *user, float *samples, size_t capacity, size_t *count);
/* Takes the checked outputs of the next `count` samples, in input order. */
typedef dk_status dk_write_fn(void *user, const float *outputs, size_t count);

/* Runs any number of samples in constant memory. The callbacks run on the session's threads: each
 * one call at a time, but a read may overlap a write. A failure that one returns ends the stream.
 * A sample that the model refuses, as for an index out of range, gets NaN outputs and fails the
 * stream only at its end, so that workers cannot tell which it was. */
DK_API DK_MUST_USE dk_status dk_session_stream(dk_session *session, dk_read_fn *read,
                                               dk_write_fn *write, void *user);

/* Makes the current and every later run fail with DK_ERR_CANCELLED. Safe in a signal handler. */
DK_API void dk_session_cancel(dk_session *session);

/* Times, traffic, faults and privacy figures of all runs so far, in JSON. */
DK_API DK_MUST_USE dk_status dk_session_report(const dk_session *session, char **json);

/* ---- Inference on named tensors: several inputs and outputs, integers, changing shapes ---- */

typedef struct dk_named_tensor {
    const char *name;
    dk_type type;
    dk_shape shape;   /* whole, so with the batch axis if there is one */
    const void *data; /* row-major */
} dk_named_tensor;

/* Opens a session for dk_session_run_tensors; dk_session_run and dk_session_stream refuse it. It is
 * set up at once for inputs shaped like `examples`, whose data is not read. With a `count` of 0 it
 * is set up for the model's own shapes or, if those are open, by its first run. */
DK_API DK_MUST_USE dk_status dk_session_open_tensors(const dk_model *model,
                                                     const dk_options *options,
                                                     const dk_named_tensor *examples, size_t count,
                                                     dk_session **session);

/* Takes every input of the model, in any order and of any type that holds its values: a fraction
 * for an integer input is refused. Shapes may change from run to run. `*outputs` becomes an array
 * with one tensor for each of dk_model_outputs, of the declared type, or NULL on failure. */
DK_API DK_MUST_USE dk_status dk_session_run_tensors(dk_session *session,
                                                    const dk_named_tensor *inputs, size_t count,
                                                    dk_named_tensor **outputs);
/* Fails with DK_ERR_INPUT if rounding to float32 would lose the differences between the tensor's
 * values, or change an integer. dk_session_run_tensors makes this check and gives a notice, as it
 * does for an output with NaN or infinity. Call it before you convert data to floats yourself. */
DK_API DK_MUST_USE dk_status dk_tensor_check_float32(const dk_named_tensor *tensor);
/* Frees such an array with its names and data. It may outlive the session and the model. */
DK_API void dk_tensors_free(dk_named_tensor *outputs);

/* ---- Training ---- */

/* The settings of `darknight train`, by the same names: ("epochs", "10"), ("resume", "true").
 * There is no checkpoint unless "checkpoint" is set. */
typedef struct dk_recipe dk_recipe;

DK_API DK_MUST_USE dk_status dk_recipe_new(dk_recipe **recipe);
DK_API void dk_recipe_free(dk_recipe *recipe);
DK_API DK_MUST_USE dk_status dk_recipe_set(dk_recipe *recipe, const char *name, const char *value);

/* Fills one row-major sample and its class. Any augmentation must follow from `variation` alone,
 * or a resumed run will differ. With "threads" above 1, calls may overlap. */
typedef dk_status dk_sample_fn(void *user, size_t index, uint64_t variation, float *sample,
                               uint32_t *label);

typedef struct dk_samples {
    size_t count;
    dk_shape shape; /* of one */
    dk_sample_fn *read;
    void *user;
} dk_samples;

/* One input or the target of a sample. */
typedef struct dk_field {
    const char *name; /* that of the model's input; may be NULL for a lone input, and the target */
    dk_shape shape;   /* without the batch axis */
} dk_field;

/* Fills one sample's inputs, in the order of their fields, and its target. Token ids, masks and
 * classes go in as floats too, which hold integers below 2^24. Otherwise as dk_sample_fn. */
typedef dk_status dk_example_fn(void *user, size_t index, uint64_t variation, float *const *inputs,
                                float *target);

/* Samples with up to 64 inputs, and a target for any "loss". Under "mse" and "bce" the target is
 * shaped like the model's first output. Under "cross-entropy" it holds class numbers, and lacks
 * the output's axis of classes. */
typedef struct dk_examples {
    size_t count;
    const dk_field *inputs;
    size_t input_count;
    dk_field target;
    dk_example_fn *read;
    void *user;
} dk_examples;

/* `accuracy` holds what dk_trainer_metric names. A batch whose labels are all ignored has NaN for
 * it and for the loss. */
typedef struct dk_step_record {
    uint64_t step, epoch; /* both count from 1 */
    double learning_rate;
    double loss, accuracy;           /* on the step's batch, before its update */
    double test_loss, test_accuracy; /* after an epoch and after the last step; otherwise NaN */
} dk_step_record;

typedef struct dk_trainer dk_trainer;

/* Starts or connects to the workers, and loads the checkpoint if asked to. `options`, `recipe` and
 * `test` may be NULL. The model and the samples' `user` must outlive the trainer. */
DK_API DK_MUST_USE dk_status dk_trainer_open(const dk_model *model, const dk_options *options,
                                             const dk_recipe *recipe, const dk_samples *data,
                                             const dk_samples *test, dk_trainer **trainer);
/* The same for examples, whose fields must outlive the trainer too. */
DK_API DK_MUST_USE dk_status
dk_trainer_open_examples(const dk_model *model, const dk_options *options, const dk_recipe *recipe,
                         const dk_examples *data, const dk_examples *test, dk_trainer **trainer);
DK_API void dk_trainer_close(dk_trainer *trainer);

/* "accuracy", or under the loss "mse", "mae" for the mean absolute error. */
DK_API const char *dk_trainer_metric(const dk_trainer *trainer);

/* Hears of each finished step, of `steps` in all. A failure that it returns ends the run. */
typedef dk_status dk_progress_fn(void *user, const dk_step_record *record, uint64_t steps);

/* Takes the steps that are left. With workers, it first reads each sample that they need, and fails
 * on a bad one before sending any. `progress` may be NULL. After a failure the weights are those of
 * the last whole step, or else dk_trainer_save refuses them. */
DK_API DK_MUST_USE dk_status dk_trainer_run(dk_trainer *trainer, dk_progress_fn *progress,
                                            void *user);

/* Makes the current and every later run fail with DK_ERR_CANCELLED. Safe in a signal handler. */
DK_API void dk_trainer_cancel(dk_trainer *trainer);

/* Every step so far, those before a resumption too. Valid until the next run. */
DK_API const dk_step_record *dk_trainer_history(const dk_trainer *trainer, size_t *count);

/* Sets an entry of the saved model's metadata. A NULL value removes it. */
DK_API DK_MUST_USE dk_status dk_trainer_annotate(dk_trainer *trainer, const char *key,
                                                 const char *value);

/* Fails if another trainer will write `path`, and keeps others from it until this one is closed.
 * A checkpoint is locked without this. */
DK_API DK_MUST_USE dk_status dk_trainer_lock_output(dk_trainer *trainer, const char *path);

/* Writes the trained ONNX model, whole or not at all. */
DK_API DK_MUST_USE dk_status dk_trainer_save(dk_trainer *trainer, const char *path);

/* What dk_session_report gives, and the figures of training, in JSON. */
DK_API DK_MUST_USE dk_status dk_trainer_report(const dk_trainer *trainer, char **json);

/* ---- Clients of `darknight serve` ---- */

typedef struct dk_expected_server {
    const char *nonce;      /* that the evidence was asked with */
    const char *tls_key;    /* the pin of the connection that it came over; NULL for any */
    const char *model_hash; /* in hex; NULL for any */
    /* Fingerprints of workers that do not collude, and then NULL. NULL for the option "trust". */
    const char *const *worker_keys;
    int attested; /* whether the caller has verified a quote over the statement */
} dk_expected_server;

/* Fails with DK_ERR_PRIVACY unless the statement in a server's evidence is as expected, and its
 * settings are no weaker than `weakest`. This verifies no quote, so alone it attests nothing. */
DK_API DK_MUST_USE dk_status dk_statement_check(const char *statement,
                                                const dk_expected_server *expected,
                                                const dk_options *weakest);

#ifdef __cplusplus
}
#endif

#endif
