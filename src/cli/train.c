#include <math.h>
#include <string.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/file_lock.h"
#include "base/memory.h"
#include "base/text.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/curves.h"
#include "cli/feed.h"
#include "cli/job.h"
#include "cli/mpi_job.h"
#include "cli/outputs.h"
#include "cli/sealing.h"
#include "cli/signals.h"
#include "model/ports.h"
#include "train/facts.h"
#include "train/settings.h"

#define SMOOTHING_STEPS 20
#define LINE_BYTES 256

/* The trainer writes the checkpoint, which is listed only to be checked with the others. */
enum { MODEL, METRICS, PLOT, REPORT, OUTPUT_COUNT, CHECKPOINT = OUTPUT_COUNT };

typedef struct training {
    const char *data_path, *test_path, *target, *shift, *flip;
    const char *settings[DK_RECIPE_OPTIONS];
    dk_named_output outputs[OUTPUT_COUNT + 1];
    dk_file_lock locks[OUTPUT_COUNT];
    dk_sealing sealing;
    dk_mpi_job mpi_job;
    char *report;
    dk_recipe *recipe;
    dk_model *model;
    dk_feed data, test;
    dk_trainer *trainer;
    dk_trainer_facts facts; /* as it was opened */
} training;

static dk_status choose_checkpoint(training *run) {
    dk_recipe *recipe = run->recipe;
    const char *output = run->outputs[MODEL].path;
    struct stat info;
    const bool is_stream =
        strncmp(output, "/dev/", 5) == 0 && lstat(output, &info) == 0 && !S_ISREG(info.st_mode);
    if (!*recipe->checkpoint && !is_stream) {
        dk_text_append(recipe->checkpoint, sizeof recipe->checkpoint, "%s.checkpoint", output);
        recipe->passing_checkpoint = true;
    }
    run->outputs[CHECKPOINT].path = *recipe->checkpoint ? recipe->checkpoint : NULL;
    dk_recipe settled;
    return dk_recipe_settle(recipe, &settled);
}

static dk_status read_recipe(training *run) {
    if (!run->data_path)
        return dk_fail(DK_ERR_USAGE, "train needs --data PATH; see 'darknight train --help'");
    if (!run->outputs[MODEL].path)
        return dk_fail(DK_ERR_USAGE, "train needs -o OUT.onnx for the trained model");
    DK_TRY(dk_recipe_new(&run->recipe));
    for (size_t i = 0; i < DK_RECIPE_OPTIONS; i++)
        if (run->settings[i])
            DK_TRY(dk_recipe_set(run->recipe, dk_recipe_option_at(i)->name, run->settings[i]));
    return choose_checkpoint(run);
}

static dk_status begin_sealing(training *run, const dk_options *options) {
    const char *const paths[] = {run->data_path, run->test_path};
    DK_TRY(dk_sealing_begin(&run->sealing, paths, DK_COUNT(paths), options));
    run->recipe->seal = run->sealing.seal;
    if (run->sealing.seal && options->weights_given && !options->policy.hidden_weights &&
        dk_scheme_offloads(options->policy.scheme))
        return dk_fail(DK_ERR_PRIVACY, "--weights public would show workers the model that sealed "
                                       "data trains, and each batch's gradient; leave it out");
    return DK_OK;
}

static dk_status open_data(training *run, const dk_arguments *arguments) {
    int64_t shift = 0;
    if (run->shift && dk_parse_integer(run->shift, 0, DK_MAX_SAMPLE_SIDE, &shift) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--random-crop");
    DK_TRY(dk_model_open(arguments->operands[0], &run->model));
    dk_dataset_request request = {.path = run->data_path,
                                  .split = DK_SPLIT_TRAIN,
                                  .wanted = dk_model_sample_shape(run->model),
                                  .target = run->target,
                                  .table = arguments->table,
                                  .preprocessing = arguments->preprocessing,
                                  .notice = dk_console_relay,
                                  .seal = run->sealing.seal};
    DK_TRY(dk_job_read_metadata(run->model, arguments->operands[0], &request.preprocessing));
    request.inputs = dk_model_inputs(run->model, &request.input_count);
    if (dk_model_takes_samples(run->model))
        request.input_count = DK_MIN(request.input_count, 1);
    if (!request.table.columns)
        request.table.columns = dk_model_metadata(run->model, DK_COLUMNS_KEY);
    DK_TRY(dk_feed_open(&request, &run->data));
    const dk_recipe *recipe = run->recipe;
    if (shift || run->flip)
        DK_TRY(dk_feed_augment(&run->data, (int)shift, run->flip != NULL,
                               recipe->loss == DK_CROSS_ENTROPY ? (float)recipe->ignore_index : 0));
    if (!dk_dataset_preprocess(run->data.dataset))
        dk_job_warn_of_unused_flags(&arguments->preprocessing);
    if (!run->test_path)
        return DK_OK;
    request.path = run->test_path;
    request.split = DK_SPLIT_TEST;
    request.wanted = dk_dataset_shape(run->data.dataset);
    if (dk_dataset_columns(run->data.dataset))
        request.table.columns = dk_dataset_columns(run->data.dataset);
    request.class_names = dk_dataset_class_names(run->data.dataset);
    return dk_feed_open(&request, &run->test);
}

static dk_status check_outputs(training *run, const char *model_path) {
    for (size_t i = 0; i < DK_COUNT(run->outputs); i++) {
        const char *path = run->outputs[i].path;
        if (path && (dk_dataset_includes(run->data.dataset, path) ||
                     (run->test.dataset && dk_dataset_includes(run->test.dataset, path))))
            return dk_fail(DK_ERR_USAGE, "%s is read by this run; write to another file", path);
    }
    const char *const also_read[] = {model_path, run->sealing.key_file};
    DK_TRY(dk_outputs_check(run->outputs, DK_COUNT(run->outputs), NULL, also_read,
                            DK_COUNT(also_read)));
    for (size_t i = 0; i < OUTPUT_COUNT; i++)
        if (run->outputs[i].path)
            DK_TRY(dk_file_lock_take(run->outputs[i].path, &run->locks[i]));
    return DK_OK;
}

/* Under mse and bce. */
static dk_status match_values(const training *run) {
    const dk_dataset *data = run->data.dataset;
    const size_t named = dk_dataset_has_labels(data) ? dk_dataset_class_names(data)->count : 0;
    if (named && (run->recipe->loss == DK_MSE || named != 2))
        return dk_fail(DK_ERR_INPUT,
                       "the target of %s has %zu named class%s, but --loss %s; see --loss and "
                       "--target",
                       run->data_path, named, named == 1 ? "" : "es",
                       run->recipe->loss == DK_MSE ? "mse needs numbers" : "bce needs two");
    if (run->recipe->loss == DK_MSE && run->facts.targets == 1 && dk_dataset_columns(data))
        DK_TRY(
            dk_trainer_annotate(run->trainer, "darknight.labels", run->data.examples.target.name));
    return dk_feed_annotate(&run->data, named ? named : run->facts.classes, run->trainer);
}

static dk_status match_classes(const training *run) {
    const size_t outputs = run->facts.classes;
    const size_t classes = dk_dataset_classes(run->data.dataset);
    DK_TRY(dk_dataset_check_labels(run->data.dataset, outputs, run->recipe->ignore_index));
    if (run->test.dataset)
        DK_TRY(dk_dataset_check_labels(run->test.dataset, outputs, run->recipe->ignore_index));
    if (run->facts.targets == 1 && classes > 1 && classes < outputs && !run->recipe->classes)
        dk_console_notice(
            "the data has %zu classes and the model %zu; --classes %zu gives it a new head",
            classes, outputs, classes);
    return dk_feed_annotate(&run->data, outputs, run->trainer);
}

/* The mean of the last `count` steps, of which the very last may have had a short batch. */
static dk_step_record recent_mean(const training *run, size_t count) {
    size_t taken = 0;
    const dk_step_record *history = dk_trainer_history(run->trainer, &taken);
    dk_step_record mean = {0};
    double samples = 0;
    for (size_t i = taken - count; i < taken; i++) {
        if (isnan(history[i].loss)) /* all its labels were ignored */
            continue;
        const size_t start = i % run->facts.steps_per_epoch * run->facts.batch;
        const double weight = (double)DK_MIN(run->facts.batch, run->data.examples.count - start);
        mean.loss += weight * history[i].loss;
        mean.accuracy += weight * history[i].accuracy;
        samples += weight;
    }
    mean.loss = samples > 0 ? mean.loss / samples : NAN;
    mean.accuracy = samples > 0 ? mean.accuracy / samples : NAN;
    return mean;
}

static void append_figures(const training *run, const char *prefix, double loss, double metric,
                           char line[LINE_BYTES]) {
    if (run->recipe->loss == DK_MSE)
        dk_text_append(line, LINE_BYTES, "  %sloss %.5g  %smae %.5g", prefix, loss, prefix, metric);
    else
        dk_text_append(line, LINE_BYTES, "  %sloss %.4f  %saccuracy %.2f%%", prefix, loss, prefix,
                       100 * metric);
}

static dk_status show_progress(void *user, const dk_step_record *record, uint64_t steps) {
    const training *run = user;
    dk_mpi_job_end_step(&run->mpi_job, record->step);
    char line[LINE_BYTES] = "";
    dk_text_append(line, sizeof line, "loss %.4g",
                   recent_mean(run, DK_MIN(record->step, SMOOTHING_STEPS)).loss);
    if (!run->sealing.seal)
        dk_progress_note(line);
    dk_progress_update(record->step);
    const size_t in_epoch = (record->step - 1) % run->facts.steps_per_epoch + 1;
    if (in_epoch != run->facts.steps_per_epoch && record->step != steps)
        return DK_OK;
    const dk_step_record mean = recent_mean(run, in_epoch);
    (void)snprintf(line, sizeof line, "epoch %zu  step %zu", (size_t)record->epoch,
                   (size_t)record->step);
    if (!run->sealing.seal)
        append_figures(run, "", mean.loss, mean.accuracy, line);
    if (!run->sealing.seal && !isnan(record->test_accuracy))
        append_figures(run, "test ", record->test_loss, record->test_accuracy, line);
    dk_text_append(line, sizeof line, "\n");
    return dk_console_print(line, strlen(line));
}

static dk_status write_outputs(training *run) {
    dk_named_output *outputs = run->outputs;
    dk_course course = {.metric = dk_trainer_metric(run->trainer)};
    course.records = dk_trainer_history(run->trainer, &course.count);
    DK_TRY(dk_sealing_open_outputs(&run->sealing, outputs, OUTPUT_COUNT));
    DK_TRY(dk_trainer_write(run->trainer, outputs[MODEL].file));
    if (outputs[METRICS].file)
        DK_TRY(dk_curves_write_csv(course, outputs[METRICS].file));
    if (outputs[PLOT].file)
        DK_TRY(dk_curves_write_svg(course, outputs[PLOT].file));
    if (outputs[REPORT].file) {
        char *json = run->report;
        run->report = NULL;
        DK_TRY(dk_outputs_write_json(outputs[REPORT].file, json));
    }
    return dk_outputs_commit(outputs, OUTPUT_COUNT);
}

static dk_status train(training *run, const dk_arguments *arguments) {
    const double began = dk_wall_seconds();
    DK_TRY(read_recipe(run));
    DK_TRY(begin_sealing(run, arguments->options));
    if (run->sealing.offered)
        return DK_OK;
    DK_TRY(dk_trainer_admit(arguments->options));
    DK_TRY(dk_mpi_job_join(&run->mpi_job, arguments->options, run->sealing.seal != NULL));
    DK_TRY(open_data(run, arguments));
    if (run->mpi_job.place.rank == 0)
        DK_TRY(check_outputs(run, arguments->operands[0]));
    DK_TRY(dk_mpi_job_open_trainer(&run->mpi_job, run->model, arguments->options, run->recipe,
                                   &run->data.examples, run->test_path ? &run->test.examples : NULL,
                                   dk_dataset_preprocess(run->data.dataset) != NULL,
                                   &run->trainer));
    dk_trainer *trainer = run->trainer;
    run->facts = dk_trainer_describe(trainer);
    dk_signals_watch_trainer(trainer);
    DK_TRY(run->recipe->loss == DK_CROSS_ENTROPY ? match_classes(run) : match_values(run));

    dk_progress_resume(run->facts.first_step, run->facts.steps);
    const dk_status status = dk_trainer_run(trainer, show_progress, run);
    dk_progress_end();
    const size_t saved_step = dk_trainer_describe(trainer).saved_step;
    if (status != DK_OK && saved_step)
        dk_console_notice("%s holds step %zu; add --resume to go on from there",
                          run->recipe->checkpoint, saved_step);
    DK_TRY(status);
    DK_TRY(dk_mpi_job_report(&run->mpi_job, trainer, &run->report));
    if (run->mpi_job.place.rank != 0)
        return DK_OK;
    DK_TRY(write_outputs(run));
    if (run->recipe->passing_checkpoint && saved_step)
        (void)unlink(run->recipe->checkpoint);
    dk_console_summary(run->facts.steps - run->facts.first_step, "step", began);
    return DK_OK;
}

dk_status dk_command_train(int argc, char **argv) {
    training run = {0};
    const dk_flag own[] = {
        {"data", "PATH",
         "class folders of photos, CIFAR binary, IDX, a CSV or TSV table, or .npz with y and "
         "either x or the model's inputs",
         &run.data_path},
        {"test", "PATH", "measure the model on this data after each epoch", &run.test_path},
        DK_TARGET_FLAG(run.target),
        {"o", "OUT.onnx", "save the trained model", &run.outputs[MODEL].path},
        {"metrics", "FILE", "save each step's loss and metric as CSV", &run.outputs[METRICS].path},
        {"plot", "FILE", "save their curves as SVG", &run.outputs[PLOT].path},
        {"report", "FILE", "save times, traffic, faults and privacy figures as JSON",
         &run.outputs[REPORT].path},
        {"random-crop", "N", "pad training images by N pixels, and crop them back at random",
         &run.shift},
        {"random-flip", NULL, "mirror half of the training images", &run.flip},
        DK_SEALING_FLAGS(run.sealing),
        DK_MPI_JOB_FLAGS(run.mpi_job),
    };
    dk_flag flags[DK_COUNT(own) + DK_RECIPE_OPTIONS];
    memcpy(flags, own, sizeof own);
    for (size_t i = 0; i < DK_RECIPE_OPTIONS; i++) {
        const dk_option_info *info = dk_recipe_option_at(i);
        flags[DK_COUNT(own) + i] =
            (dk_flag){info->name, info->argument, info->help, &run.settings[i]};
    }
    const dk_syntax syntax = {
        .operands = "MODEL.onnx --data PATH -o OUT.onnx",
        .about = "Trains or fine-tunes a model on private data, with a loss on its first "
                 "output. Prints a line for each epoch.",
        .least_operands = 1,
        .most_operands = 1,
        .flags = flags,
        .flag_count = DK_COUNT(flags),
        .takes_preprocessing = true,
        .takes_tables = true,
        .takes_session = true,
    };
    dk_arguments arguments = {0};
    dk_status status = dk_mpi_job_find(&run.mpi_job);
    if (status == DK_OK)
        status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = train(&run, &arguments);

    dk_outputs_close(run.outputs, OUTPUT_COUNT);
    dk_signals_watch_trainer(NULL);
    dk_trainer_close(run.trainer);
    for (size_t i = 0; i < OUTPUT_COUNT; i++)
        dk_file_lock_release(&run.locks[i]);
    dk_dataset_close(run.data.dataset);
    dk_dataset_close(run.test.dataset);
    dk_model_close(run.model);
    dk_recipe_free(run.recipe);
    dk_sealing_end(&run.sealing);
    dk_arguments_free(&arguments);
    dk_text_free(run.report);
    dk_mpi_job_leave(&run.mpi_job, status);
    return status;
}
