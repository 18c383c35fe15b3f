#include "cli/tensor_job.h"

#include <string.h>

#include "base/elements.h"
#include "base/memory.h"
#include "base/shape.h"
#include "cli/console.h"
#include "data/folder.h"
#include "data/format.h"
#include "data/table.h"
#include "data/unpack.h"
#include "infer/session.h"
#include "model/ports.h"

/* Of the photos in one run, as floats. */
#define BATCH_BYTES ((size_t)32 << 20)
#define MOST_IN_BATCH 256

bool dk_names_an_npz(const char *path) {
    const char *dot = path ? strrchr(path, '.') : NULL;
    return dot && strcasecmp(dot, ".npz") == 0;
}

static bool is_of_kind(const char *path, dk_format_kind kind) {
    dk_format format;
    return path && dk_format_of_file(path, &format) == DK_OK && format.kind == kind;
}

static dk_status take_declared_shapes(const dk_port *ports, size_t count, dk_tensor_set *set) {
    *set = (dk_tensor_set){calloc(count + 1, sizeof *set->tensors), 0};
    if (!set->tensors)
        return dk_fail_memory();
    for (const dk_port *port = ports; port < ports + count; port++) {
        dk_shape shape = port->shape;
        shape.dims[0] = DK_MAX(shape.dims[0], 1);
        if (!dk_shape_is_valid(&shape))
            return dk_fail(DK_ERR_INPUT,
                           "the model leaves the shape of '%.100s' open; give an input",
                           port->name);
        set->tensors[set->count++] = (dk_named_tensor){port->name, port->type, shape, NULL};
    }
    return DK_OK;
}

static dk_shape stack(size_t count, const dk_shape *sample) {
    dk_shape shape = {sample->rank + 1, {(int64_t)count}};
    for (int axis = 1; axis < DK_MIN(shape.rank, DK_MAX_RANK); axis++)
        shape.dims[axis] = sample->dims[axis - 1];
    return shape;
}

/* For a model of one integer input, such as token ids. The session refuses fractions. */
static dk_status take_table(const dk_arguments *arguments, const dk_port *port, dk_job *job) {
    dk_table_request request = {arguments->table, dk_model_sample_shape(job->model),
                                arguments->preprocessing.memory_limit, dk_console_relay, NULL};
    if (!request.settings.columns)
        request.settings.columns = dk_model_metadata(job->model, DK_COLUMNS_KEY);
    job->named.tensors = calloc(1, sizeof *job->named.tensors);
    if (!job->named.tensors)
        return dk_fail_memory();
    dk_data_table table;
    dk_status status = dk_table_load(arguments->operands[1], &request, &table);
    const dk_shape shape = stack(table.rows, &table.sample);
    if (status == DK_OK && !dk_shape_is_valid(&shape))
        status = dk_fail(DK_ERR_INPUT, "the table has over 2^31 values; split it");
    if (status != DK_OK) {
        dk_table_free(&table);
        return status;
    }
    job->named.tensors[job->named.count++] =
        (dk_named_tensor){port->name, DK_TYPE_FLOAT64, shape, table.values};
    return DK_OK;
}

/* Reads all photos or rows into one tensor. */
static dk_status gather_samples(const dk_port *port, size_t limit, dk_job *job) {
    size_t count = dk_inputs_count(job->inputs);
    const dk_shape shape = stack(count, &job->sample);
    if (!dk_shape_is_valid(&shape))
        return dk_fail(DK_ERR_INPUT, "for an .npz output, the inputs must be within 2^31 elements");
    job->named.tensors = calloc(1, sizeof *job->named.tensors);
    if (!job->named.tensors)
        return dk_fail_memory();
    const size_t bytes = dk_shape_elements(&shape) * sizeof(float);
    uint8_t *data = NULL;
    if (dk_unpack_check_limit(bytes, limit, "write a .npy file") != DK_OK ||
        dk_unpack_alloc(bytes, &data) != DK_OK)
        return dk_fail_in(DK_ERR_SYSTEM, "an .npz output needs all input in memory");
    job->named.tensors[job->named.count++] =
        (dk_named_tensor){port->name, DK_TYPE_FLOAT32, shape, data};
    return dk_inputs_read(job->inputs, (float *)data, count, &count);
}

static bool names_photos(const char *path) {
    dk_format format;
    return path && (dk_is_folder(path) ||
                    (dk_format_of_file(path, &format) == DK_OK &&
                     (dk_format_is_photo(format) || format.kind == DK_FORMAT_FOREIGN_IMAGE)));
}

static dk_status open_raw_photos(const dk_arguments *arguments, const dk_seal *seal,
                                 const dk_port *port, dk_job *job) {
    if (port->type != DK_TYPE_UINT8)
        return dk_fail(DK_ERR_INPUT,
                       "photos are for a model that takes floats or uint8, but '%.100s' is %s; "
                       "give an array",
                       port->name, dk_type_describe(port->type).name);
    if (port->shape.rank == 3 && port->shape.dims[2] == 3)
        return dk_fail(DK_ERR_INPUT, "the input '%.100s' has no batch axis; export it with one",
                       port->name);
    dk_arguments raw = *arguments;
    raw.preprocessing.raw_levels = true;
    DK_TRY(dk_job_open_samples(&raw, seal, job));
    if (!dk_inputs_are_all_photos(job->inputs))
        return dk_fail(DK_ERR_INPUT, "a model that takes uint8 runs on photos, or on one array or "
                                     "table that is not sealed; give them in separate runs");
    const dk_preprocess *preprocess = dk_inputs_preprocess(job->inputs);
    if (preprocess->settings.mean.count || preprocess->settings.std.count)
        dk_console_notice("the model takes uint8 levels of 0 to 255, so mean and std do not apply");
    return DK_OK;
}

static dk_status choose_batch(const dk_port *port, size_t limit, dk_job *job) {
    const size_t room = limit ? DK_MIN(limit / 8, BATCH_BYTES) : BATCH_BYTES;
    const size_t fitting = DK_MAX(room / sizeof(float) / dk_shape_elements(&job->sample), 1);
    job->batch = port->shape.rank > 0 && port->shape.dims[0] > 0
                     ? (size_t)port->shape.dims[0]
                     : DK_MIN(DK_MIN(fitting, MOST_IN_BATCH), dk_inputs_count(job->inputs));
    const dk_port batch = {
        .name = port->name, .type = port->type, .shape = stack(job->batch, &job->sample)};
    return take_declared_shapes(&batch, 1, &job->named);
}

static dk_status take_rows(const dk_shape *output, size_t rows, dk_shape *sample) {
    if (output->rank < 1 || output->dims[0] != (int64_t)rows || !dk_shape_elements(output))
        return dk_fail(DK_ERR_INPUT, "the first output has no row for each photo; use -o OUT.npz");
    *sample = (dk_shape){.rank = output->rank - 1};
    memcpy(sample->dims, output->dims + 1, (size_t)sample->rank * sizeof *sample->dims);
    return DK_OK;
}

dk_status dk_job_batch_output_shape(const dk_job *job, const dk_session *session,
                                    dk_shape *sample) {
    if (!session->graph->outputs)
        return dk_fail(DK_ERR_INPUT, "the model's shapes depend on its input; use -o OUT.npz");
    return take_rows(&session->graph->outputs->shape, job->batch, sample);
}

/* Hands on the first `count` of the batch's rows. */
static dk_status write_batch(const dk_named_tensor *output, size_t rows, size_t count,
                             const dk_shape *expected, dk_write_fn *write, void *user) {
    dk_shape sample;
    DK_TRY(take_rows(&output->shape, rows, &sample));
    if (!dk_shape_equal(&sample, expected))
        return dk_fail(DK_ERR_INPUT, "the first output's rows depend on the batch; use -o OUT.npz");
    const size_t elements = count * dk_shape_elements(&sample);
    DK_AUTO_FREE float *floats = dk_alloc(elements, sizeof *floats);
    if (!floats)
        return dk_fail_memory();
    dk_encoded_to_floats(dk_encoding_of(output->type), output->data, elements, floats);
    return write(user, floats, count);
}

dk_status dk_job_stream_batches(const dk_job *job, dk_session *session, dk_read_fn *read,
                                dk_write_fn *write, void *user) {
    dk_shape expected;
    DK_TRY(dk_job_batch_output_shape(job, session, &expected));
    const dk_port *port = dk_model_inputs(job->model, NULL);
    const bool fixed = port->shape.rank > 0 && port->shape.dims[0] > 0;
    const size_t elements = dk_shape_elements(&job->sample);
    DK_AUTO_FREE float *levels = dk_alloc(job->batch * elements, sizeof *levels);
    if (!levels)
        return dk_fail_memory();
    dk_failure bad_value = {0};
    for (;;) {
        size_t count = 0;
        DK_TRY(read(user, levels, job->batch, &count));
        if (count == 0)
            return bad_value.status == DK_OK ? DK_OK : dk_failure_raise(&bad_value);
        const size_t rows = fixed ? job->batch : count;
        memset(levels + count * elements, 0, (rows - count) * elements * sizeof *levels);
        const dk_named_tensor input = {port->name, DK_TYPE_FLOAT32, stack(rows, &job->sample),
                                       levels};
        dk_named_tensor *outputs = NULL;
        dk_status status = dk_session_run_tensors(session, &input, 1, &outputs);
        /* Stopping at a value that the model refuses would show workers which batch holds it. */
        if (status == DK_ERR_INPUT) {
            if (bad_value.status == DK_OK)
                dk_failure_keep(&bad_value, status);
            continue;
        }
        if (status == DK_OK && bad_value.status == DK_OK)
            status = write_batch(outputs, rows, count, &expected, write, user);
        dk_tensors_free(outputs);
        DK_TRY(status);
    }
}

dk_status dk_job_open_any(const dk_arguments *arguments, const dk_seal *seal, bool all_outputs,
                          dk_job *job) {
    DK_TRY(dk_job_open_model(arguments, job));
    size_t count = 0;
    const dk_port *ports = dk_model_inputs(job->model, &count);
    const char *path = arguments->operand_count > 1 ? arguments->operands[1] : NULL;
    const size_t limit = arguments->preprocessing.memory_limit;
    if (count == 1 && !dk_type_describe(ports->type).real &&
        (seal ? ports->type == DK_TYPE_UINT8 : names_photos(path))) {
        DK_TRY(open_raw_photos(arguments, seal, ports, job));
        return all_outputs ? gather_samples(ports, limit, job) : choose_batch(ports, limit, job);
    }
    if (seal)
        return dk_job_open_samples(arguments, seal, job);
    if (dk_model_takes_samples(job->model) && !is_of_kind(path, DK_FORMAT_ZIP) &&
        (!all_outputs || count == 1)) {
        DK_TRY(dk_job_open_samples(arguments, NULL, job));
        return all_outputs ? gather_samples(ports, limit, job) : DK_OK;
    }
    if (arguments->operand_count > 2)
        return dk_fail(DK_ERR_USAGE, "give all of this model's inputs in one .npz file");
    dk_job_warn_of_unused_flags(&arguments->preprocessing);
    if (count == 1 && is_of_kind(path, DK_FORMAT_TEXT))
        return take_table(arguments, ports, job);
    return path ? dk_tensors_load(path, ports, count, limit, &job->named)
                : take_declared_shapes(ports, count, &job->named);
}
