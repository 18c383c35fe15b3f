/* A CSV or TSV table, some of whose columns are the target. */
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "data/dataset/reader.h"
#include "data/table.h"

static void take_array(dk_data_table *table, const char *name, dk_data_array *array) {
    array->npy = dk_table_array(table);
    array->bytes = (uint8_t *)table->values;
    table->values = NULL;
    dk_text_append(array->name, sizeof array->name, "%s", name);
}

static dk_status take_table(dk_dataset *dataset, const dk_dataset_request *request,
                            dk_data_table *inputs, dk_table_targets *targets) {
    const dk_npy numbers = dk_table_array(inputs);
    const dk_number_table judged = dk_npy_table(&numbers);
    if (dk_table_check_integers(inputs) != DK_OK || dk_float32_check_columns(&judged) != DK_OK)
        dk_dataset_tell(request);
    const bool is_lone = targets->table.sample.dims[0] == 1;
    take_array(inputs, "x", dataset->arrays);
    take_array(&targets->table, targets->name, &dataset->targets);
    dataset->array_count = 1;
    dataset->loaded_bytes =
        (dk_npy_elements(&numbers) + dk_npy_elements(&dataset->targets.npy)) * sizeof(double);
    dataset->columns = targets->input_columns;
    targets->input_columns = NULL;
    dk_dataset_use_arrays(dataset);
    DK_TRY(dk_dataset_take_targets(dataset, request->path));
    if (is_lone && targets->names.count)
        return dk_dataset_name_classes(dataset, request, &targets->names);
    return targets->names.count
               ? dk_labels_copy(targets->names.names, targets->names.count, &dataset->names)
               : DK_OK;
}

dk_status dk_csv_open(dk_dataset *dataset, const dk_dataset_request *request) {
    if (request->input_count > 1)
        return dk_fail(DK_ERR_INPUT,
                       "%s: a table fills one input, but the model has %zu; save an .npz file with "
                       "an array for each",
                       request->path, request->input_count);
    const dk_table_request asked = {request->table, request->wanted, 0, request->notice,
                                    request->user};
    dk_data_table inputs;
    dk_table_targets targets = {.list = request->target,
                                .expects_classes =
                                    request->class_names && request->class_names->count};
    dk_status status = dk_table_load_labelled(request->path, &asked, &inputs, &targets);
    if (status == DK_OK)
        status = take_table(dataset, request, &inputs, &targets);
    dk_table_free(&inputs);
    dk_table_targets_free(&targets);
    return status;
}
