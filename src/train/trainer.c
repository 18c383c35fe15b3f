/* Opening a trainer, and what can be asked of one between runs. */
#include "train/trainer.h"

#include <math.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/text.h"
#include "train/checkpoint.h"
#include "train/tuning.h"

#define MODEL_MODE 0666
#define LABELS_KEY "darknight.labels"
#define SCORES_KEY "darknight.scores"

static dk_status take_data(dk_trainer *trainer, const dk_model *model) {
    const dk_loader *data = &trainer->data;
    trainer->data.discreet = trainer->test.discreet = trainer->recipe.seal != NULL;
    DK_TRY(dk_loader_open(&trainer->data, model));
    if (trainer->test.is_test) {
        DK_TRY(dk_loader_open(&trainer->test, model));
        DK_TRY(dk_loader_match(&trainer->test, data));
    }
    const dk_recipe *recipe = &trainer->recipe;
    trainer->batch = DK_MIN((size_t)recipe->batch, data->count);
    trainer->steps_per_epoch = dk_divide_up(data->count, trainer->batch);
    trainer->steps =
        recipe->epochs ? (uint64_t)recipe->epochs * trainer->steps_per_epoch : UINT64_MAX;
    if (recipe->steps)
        trainer->steps = DK_MIN(trainer->steps, (uint64_t)recipe->steps);
    if (trainer->steps > DK_MAX_STEPS)
        return dk_fail(DK_ERR_USAGE, "the run is past the limit of %d steps; lower --epochs",
                       DK_MAX_STEPS);
    trainer->order = dk_alloc(data->count + trainer->batch, sizeof *trainer->order);
    return trainer->order ? DK_OK : dk_fail_memory();
}

static void relay(void *options, const char *line) {
    dk_notify(options, "%s", line);
}

static void warn_of_output(const dk_trainer *trainer) {
    const dk_objective *objective = &trainer->network.objective;
    const dk_graph *graph = trainer->model->graph;
    const dk_node *last = &graph->nodes[graph->node_count - 1];
    while (last > graph->nodes && (last->op == DK_OP_RESHAPE || last->op == DK_OP_PERMUTE))
        last--;
    if (objective->kind == DK_CROSS_ENTROPY && last->op == DK_OP_SOFTMAX &&
        !last->softmax.logarithm)
        dk_notify(trainer->options, "the model ends in a Softmax and the loss takes another, so it "
                                    "will learn slowly; export it without");
    if (objective->kind == DK_BCE && last->activation.kind == DK_ACT_SIGMOID)
        dk_notify(trainer->options, "the model ends in a Sigmoid and bce takes another, so it "
                                    "cannot predict a negative; export it without");
    if (objective->guessed_the_axis)
        dk_notify(trainer->options,
                  "the output has the shape %s; its classes are taken to lie "
                  "along the %s axis",
                  dk_shape_format(&objective->output).text,
                  objective->axis.inner == 1 ? "last" : "first");
}

/* Tells `darknight infer` how to read the output. */
static dk_status annotate_scores(dk_trainer *trainer, const dk_model *model) {
    const dk_loss_kind kind = trainer->network.objective.kind;
    if (kind != DK_CROSS_ENTROPY)
        return dk_trainable_annotate(trainer->model, SCORES_KEY,
                                     kind == DK_MSE ? "values" : "sigmoid");
    const char *stated = dk_model_metadata(model, SCORES_KEY);
    return stated && strcmp(stated, "softmax") != 0
               ? dk_trainable_annotate(trainer->model, SCORES_KEY, NULL)
               : DK_OK;
}

static dk_status take_objective(dk_trainer *trainer, const dk_model *model) {
    dk_objective *objective = &trainer->network.objective;
    DK_TRY(dk_objective_init(&trainer->recipe, trainer->model->graph, &trainer->data.target.shape,
                             objective));
    DK_TRY(dk_loader_bind(&trainer->data, objective));
    if (trainer->test.count)
        DK_TRY(dk_loader_bind(&trainer->test, objective));
    warn_of_output(trainer);
    return annotate_scores(trainer, model);
}

static dk_named_tensor batch_of_one(const dk_loader_input *input) {
    const dk_shape *sample = &input->field.shape;
    dk_named_tensor tensor = {input->field.name, input->type, {sample->rank + 1, {1}}, NULL};
    memcpy(tensor.shape.dims + 1, sample->dims, (size_t)sample->rank * sizeof *sample->dims);
    return tensor;
}

static dk_status take_model(dk_trainer *trainer, const dk_model *model) {
    const dk_recipe *recipe = &trainer->recipe;
    const dk_loader *data = &trainer->data;
    dk_named_tensor inputs[DK_MAX_INPUTS];
    for (size_t i = 0; i < data->input_count; i++)
        inputs[i] = batch_of_one(&data->inputs[i]);
    const dk_trainable_request request = {.model = model,
                                          .sample = data->named ? NULL : &data->inputs->field.shape,
                                          .inputs = data->named ? inputs : NULL,
                                          .classes = (size_t)recipe->classes,
                                          .dropout = recipe->dropout,
                                          .for_adapters = recipe->lora_rank > 0,
                                          .notice = relay,
                                          .user = trainer->options};
    DK_TRY(dk_trainable_build(&request, &trainer->model));
    DK_TRY(take_objective(trainer, model));
    if (recipe->classes)
        DK_TRY(dk_trainable_annotate(trainer->model, LABELS_KEY, NULL));
    DK_TRY(dk_tuning_adapt(recipe, trainer->model));
    dk_tuning_initialize(recipe, trainer->model);
    trainer->trained = calloc(trainer->model->parameter_count + 1, sizeof *trainer->trained);
    if (!trainer->trained)
        return dk_fail_memory();
    return dk_tuning_choose(recipe, trainer->model, trainer->trained);
}

/* Gives the pages what --trusted-memory leaves after all else. */
static dk_status limit_pages(dk_trainer *trainer) {
    dk_network *network = &trainer->network;
    const size_t limit = trainer->options->trusted_memory;
    const size_t pinned = dk_network_least_bytes(network);
    trainer->fixed_bytes =
        trainer->model->bytes + network->bytes + dk_engine_bytes(network->engine) +
        trainer->data.count * sizeof *trainer->order + trainer->steps * sizeof *trainer->history;
    const size_t least = trainer->fixed_bytes + DK_MAX(pinned, trainer->optimizer.least_bytes);
    if (limit && limit < least)
        return dk_fail(DK_ERR_USAGE,
                       "--trusted-memory is too small: the weights and one layer's pages need %zuK",
                       dk_divide_up(least, 1024));
    network->pager.limit = limit ? limit - trainer->fixed_bytes : SIZE_MAX;
    network->pager.folder = trainer->options->scratch;
    return DK_OK;
}

static dk_status take_workers(dk_trainer *trainer, const dk_trainer_extras *extras) {
    dk_network *network = &trainer->network;
    const size_t capacity = dk_divide_up(trainer->batch, DK_MAX(extras->ranks.count, 1));
    network->ranks = extras->ranks;
    DK_TRY(dk_program_build(trainer->model, trainer->trained, capacity, extras->page_bytes,
                            &network->program));
    if (!network->program.slots[network->program.output].has_gradient)
        return dk_fail(DK_ERR_INPUT, "the model's output depends on nothing that is trained");
    DK_TRY(dk_network_allocate(network, capacity, trainer->options->threads));
    const dk_update_rule rule = {(dk_optimizer)trainer->recipe.optimizer,
                                 .momentum = trainer->recipe.momentum};
    DK_TRY(dk_optimizer_init(network, dk_update_moments(&rule), &trainer->optimizer));
    const dk_engine_config config = {.options = trainer->options,
                                     .cancel = &trainer->cancel,
                                     .tap = extras->tap,
                                     .gradient_tap = extras->gradient_tap,
                                     .tap_user = extras->tap_user};
    DK_TRY(dk_network_connect(network, config, capacity));
    return limit_pages(trainer);
}

static dk_status set_up(dk_trainer *trainer, const dk_model *model,
                        const dk_trainer_extras *extras) {
    DK_TRY(dk_engine_admit(trainer->options));
    DK_TRY(take_data(trainer, model));
    DK_TRY(take_model(trainer, model));
    DK_TRY(take_workers(trainer, extras));
    DK_TRY(dk_checkpoint_begin(trainer));
    if (trainer->step)
        dk_network_reweigh(&trainer->network);
    trainer->first_step = trainer->step;
    trainer->validates = !(extras->slow_to_read || trainer->data.samples.read) ||
                         dk_scheme_offloads(trainer->options->policy.scheme);
    return DK_OK;
}

static dk_status open_trainer(const dk_model *model, const dk_options *options,
                              const dk_recipe *recipe, const dk_loader *data, const dk_loader *test,
                              const dk_trainer_extras *extras, dk_trainer **trainer) {
    if (!model || !data || !trainer)
        return dk_fail(DK_ERR_USAGE,
                       "dk_trainer_open needs a model, data and a place for the trainer");
    const dk_times began = dk_times_now();
    dk_trainer *made = *trainer = calloc(1, sizeof *made);
    if (!made)
        return dk_fail_memory();
    made->owner = dk_this_process();
    made->data = *data;
    if (test)
        made->test = *test;
    dk_forbid_core_dumps();
    dk_status status = dk_recipe_settle(recipe, &made->recipe);
    if (status == DK_OK)
        status = dk_options_copy(options, &made->options);
    if (status == DK_OK)
        status = set_up(made, model, extras);
    dk_times_add(&made->setup, began);
    if (status != DK_OK) {
        dk_trainer_close(made);
        *trainer = NULL;
    }
    return status;
}

dk_status dk_trainer_open_with(const dk_model *model, const dk_options *options,
                               const dk_recipe *recipe, const dk_samples *data,
                               const dk_samples *test, const dk_trainer_extras *extras,
                               dk_trainer **trainer) {
    return open_trainer(model, options, recipe, data ? &(dk_loader){.samples = *data} : NULL,
                        test ? &(dk_loader){.samples = *test, .is_test = true} : NULL, extras,
                        trainer);
}

dk_status dk_trainer_open_examples_with(const dk_model *model, const dk_options *options,
                                        const dk_recipe *recipe, const dk_examples *data,
                                        const dk_examples *test, const dk_trainer_extras *extras,
                                        dk_trainer **trainer) {
    return open_trainer(model, options, recipe, data ? &(dk_loader){.examples = *data} : NULL,
                        test ? &(dk_loader){.examples = *test, .is_test = true} : NULL, extras,
                        trainer);
}

dk_status dk_trainer_open_examples(const dk_model *model, const dk_options *options,
                                   const dk_recipe *recipe, const dk_examples *data,
                                   const dk_examples *test, dk_trainer **trainer) {
    return dk_trainer_open_examples_with(model, options, recipe, data, test,
                                         &(dk_trainer_extras){0}, trainer);
}

dk_status dk_trainer_open(const dk_model *model, const dk_options *options, const dk_recipe *recipe,
                          const dk_samples *data, const dk_samples *test, dk_trainer **trainer) {
    return dk_trainer_open_with(model, options, recipe, data, test, &(dk_trainer_extras){0},
                                trainer);
}

void dk_trainer_close(dk_trainer *trainer) {
    /* A forked copy has none of its parent's threads, and must not stop its parent's workers. */
    if (!trainer || dk_is_forked_copy(trainer->owner))
        return;
    dk_file_lock_release(&trainer->checkpoint_lock);
    dk_file_lock_release(&trainer->output_lock);
    dk_network_close(&trainer->network);
    free(trainer->optimizer.shards);
    dk_trainable_free(trainer->model);
    dk_options_free(trainer->options);
    free(trainer->trained);
    free(trainer->order);
    free(trainer->history);
    free(trainer);
}

dk_status dk_trainer_admit(const dk_options *options) {
    return dk_engine_admit(options);
}

const char *dk_trainer_metric(const dk_trainer *trainer) {
    return trainer ? dk_objective_metric(&trainer->network.objective) : NULL;
}

dk_trainer_facts dk_trainer_describe(const dk_trainer *trainer) {
    const dk_objective *objective = &trainer->network.objective;
    return (dk_trainer_facts){objective->kind == DK_CROSS_ENTROPY ? objective->axis.length
                                                                  : objective->target_count,
                              objective->target_count,
                              trainer->batch,
                              trainer->steps_per_epoch,
                              trainer->steps,
                              trainer->first_step,
                              trainer->saved_step};
}

void dk_trainer_cancel(dk_trainer *trainer) {
    if (trainer)
        atomic_store(&trainer->cancel, true);
}

const dk_step_record *dk_trainer_history(const dk_trainer *trainer, size_t *count) {
    *count = trainer->step;
    return trainer->history;
}

dk_status dk_trainer_annotate(dk_trainer *trainer, const char *key, const char *value) {
    if (!trainer || !key)
        return dk_fail(DK_ERR_USAGE, "dk_trainer_annotate needs a trainer and a key");
    return dk_trainable_annotate(trainer->model, key, value);
}

dk_status dk_trainer_lock_output(dk_trainer *trainer, const char *path) {
    if (!trainer || !path)
        return dk_fail(DK_ERR_USAGE, "dk_trainer_lock_output needs a trainer and a path");
    dk_file_lock_release(&trainer->output_lock);
    return dk_file_lock_take(path, &trainer->output_lock);
}

dk_status dk_trainer_write(dk_trainer *trainer, dk_output *output) {
    if (trainer->spoilt)
        return dk_fail_spoilt();
    return dk_trainable_write(trainer->model, output);
}

dk_status dk_trainer_save(dk_trainer *trainer, const char *path) {
    if (!trainer || !path)
        return dk_fail(DK_ERR_USAGE, "dk_trainer_save needs a trainer and a path");
    dk_output *output = NULL;
    DK_TRY(dk_output_open(path, MODEL_MODE, &output));
    dk_status status = dk_trainer_write(trainer, output);
    if (status == DK_OK)
        status = dk_output_commit(output);
    dk_output_close(output);
    return status;
}

static json_t *real_or_null(double value) {
    return isfinite(value) ? json_real(value) : json_null();
}

static json_t *describe_training(const dk_trainer *trainer) {
    const dk_step_record none = {.loss = NAN, .test_loss = NAN, .test_accuracy = NAN};
    const dk_step_record *last = trainer->step ? &trainer->history[trainer->step - 1] : &none;
    const dk_pager *pager = &trainer->network.pager;
    char test_metric[32] = "";
    dk_text_append(test_metric, sizeof test_metric, "test_%s", dk_trainer_metric(trainer));
    return json_pack(
        "{sI sf sf sf sf sf sf sf sf sI sI sI so so so sI sI}", "samples",
        (json_int_t)trainer->samples, "wall_seconds", trainer->learning.wall, "trusted_cpu_seconds",
        trainer->learning.cpu, "first_step_wall_seconds", trainer->first_learning.wall,
        "first_step_cpu_seconds", trainer->first_learning.cpu, "setup_wall_seconds",
        trainer->setup.wall, "setup_cpu_seconds", trainer->setup.cpu, "test_cpu_seconds",
        trainer->testing.cpu, "checkpoint_cpu_seconds", trainer->saving.cpu, "steps",
        (json_int_t)trainer->step, "resumed_after_step", (json_int_t)trainer->first_step, "batch",
        (json_int_t)trainer->batch, "loss", real_or_null(last->loss), "test_loss",
        real_or_null(last->test_loss), test_metric, real_or_null(last->test_accuracy),
        "trusted_memory_bytes", (json_int_t)trainer->fixed_bytes + (json_int_t)pager->peak,
        "sealed_bytes", (json_int_t)pager->sealed);
}

dk_status dk_trainer_report(const dk_trainer *trainer, char **json) {
    if (!trainer || !json)
        return dk_fail(DK_ERR_USAGE, "a report needs a trainer and a place for its text");
    DK_TRY(dk_refuse_forked_copy(trainer->owner));
    json_t *report = dk_engine_report(trainer->network.engine);
    const bool complete = json_object_update_new(report, describe_training(trainer)) == 0;
    *json = complete ? json_dumps(report, JSON_INDENT(2) | JSON_REAL_PRECISION(9)) : NULL;
    json_decref(report);
    return *json ? DK_OK : dk_fail_memory();
}
