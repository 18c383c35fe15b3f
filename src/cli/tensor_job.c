#include "cli/tensor_job.h"

#include <string.h>

#include "base/memory.h"
#include "base/shape.h"
#include "cli/console.h"
#include "data/format.h"
#include "data/table.h"
#include "data/unpack.h"
#include "model/ports.h"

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
    dk_table table;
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

dk_status dk_job_open_any(const dk_arguments *arguments, bool all_outputs, dk_job *job) {
    DK_TRY(dk_job_open_model(arguments, job));
    size_t count = 0;
    const dk_port *ports = dk_model_inputs(job->model, &count);
    const char *path = arguments->operand_count > 1 ? arguments->operands[1] : NULL;
    if (dk_model_takes_samples(job->model) && !is_of_kind(path, DK_FORMAT_ZIP) &&
        (!all_outputs || count == 1)) {
        DK_TRY(dk_job_open_samples(arguments, NULL, job));
        return all_outputs ? gather_samples(ports, arguments->preprocessing.memory_limit, job)
                           : DK_OK;
    }
    if (arguments->operand_count > 2)
        return dk_fail(DK_ERR_USAGE, "give all of this model's inputs in one .npz file");
    dk_job_warn_of_unused_flags(&arguments->preprocessing);
    if (count == 1 && is_of_kind(path, DK_FORMAT_TEXT))
        return take_table(arguments, ports, job);
    return path ? dk_tensors_load(path, ports, count, arguments->preprocessing.memory_limit,
                                  &job->named)
                : take_declared_shapes(ports, count, &job->named);
}
