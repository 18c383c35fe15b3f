#include <malloc.h>
#include <string.h>

#include "base/clock.h"
#include "base/memory.h"
#include "base/phase.h"
#include "base/shape.h"
#include "base/text.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/job.h"
#include "cli/outputs.h"
#include "cli/profile.h"
#include "cli/signals.h"
#include "offload/options.h"
#include "train/random.h"

#define MOST_SAMPLES 1000000000
#define DEFAULT_SAMPLES 64

typedef struct benchmark {
    const char *schemes, *samples_text, *warm_up_text, *batch;
    dk_named_output report;
    dk_job job;
    size_t samples, warm_up, samples_left;
    uint64_t warm_up_steps;
    double step_began;              /* in CPU time */
    json_t *profile, *step_seconds; /* of the scheme that is running */
    float *sample; /* every sample is this one, so that making data takes no time */
    size_t sample_floats;
    json_t *rows;
} benchmark;

static dk_status read_samples(void *user, float *samples, size_t capacity, size_t *count) {
    benchmark *b = user;
    *count = DK_MIN(capacity, b->samples_left);
    b->samples_left -= *count;
    for (size_t i = 0; i < *count; i++)
        memcpy(samples + i * b->sample_floats, b->sample, b->sample_floats * sizeof *samples);
    return DK_OK;
}

static dk_status drop_outputs(void *user, const float *outputs, size_t count) {
    (void)user, (void)outputs, (void)count;
    dk_profile_note_memory();
    return DK_OK;
}

static dk_status time_inference(benchmark *b, const dk_options *options, char **report) {
    dk_session *session = NULL;
    DK_TRY(dk_session_open(b->job.model, options, &b->job.sample, &session));
    dk_signals_watch(session);
    dk_status status = dk_session_prepare(session, b->warm_up + b->samples);
    b->samples_left = b->warm_up;
    if (status == DK_OK && b->warm_up)
        status = dk_session_stream(session, read_samples, drop_outputs, b);
    b->samples_left = b->samples;
    if (status == DK_OK)
        status = dk_profile_start();
    if (status == DK_OK)
        status = dk_session_stream(session, read_samples, drop_outputs, b);
    b->profile = dk_profile_stop();
    if (status == DK_OK)
        status = dk_session_report(session, report);
    dk_signals_watch(NULL);
    dk_session_close(session);
    return status;
}

static dk_status read_example(void *user, size_t index, uint64_t variation, float *sample,
                              uint32_t *label) {
    const benchmark *b = user;
    (void)variation;
    /* Batch norm would make zeros of equal samples. */
    const size_t turn = dk_random(0, index) % b->sample_floats;
    memcpy(sample, b->sample + turn, (b->sample_floats - turn) * sizeof *sample);
    memcpy(sample + b->sample_floats - turn, b->sample, turn * sizeof *sample);
    *label = index % 2;
    return DK_OK;
}

static dk_status note_step(void *user, const dk_step_record *record, uint64_t steps) {
    benchmark *b = user;
    (void)steps;
    dk_profile_note_memory();
    const double now = dk_cpu_seconds();
    if (record->step > b->warm_up_steps)
        json_array_append_new(b->step_seconds, json_real(now - b->step_began));
    b->step_began = now;
    return record->step == b->warm_up_steps ? dk_profile_start() : DK_OK;
}

static dk_status time_steps(benchmark *b, const dk_options *options, dk_recipe *recipe,
                            char **report) {
    DK_TRY(dk_recipe_set(recipe, "batch", b->batch));
    DK_TRY(dk_recipe_set(recipe, "epochs", "1"));
    DK_TRY(dk_recipe_set(recipe, "lr", "1e-6"));
    int64_t batch = 1;
    DK_TRY(dk_parse_integer(b->batch, 1, MOST_SAMPLES, &batch));
    b->warm_up_steps = dk_divide_up(b->warm_up, (size_t)batch);
    const dk_samples data = {b->warm_up_steps * (size_t)batch + b->samples, b->job.sample,
                             read_example, b};
    dk_trainer *trainer = NULL;
    DK_TRY(dk_trainer_open(b->job.model, options, recipe, &data, NULL, &trainer));
    dk_signals_watch_trainer(trainer);
    b->step_seconds = json_array();
    b->step_began = dk_cpu_seconds();
    dk_status status = b->warm_up_steps ? DK_OK : dk_profile_start();
    if (status == DK_OK)
        status = dk_trainer_run(trainer, note_step, b);
    b->profile = dk_profile_stop();
    json_object_set_new(b->profile, "step_cpu_seconds", b->step_seconds);
    if (status == DK_OK)
        status = dk_trainer_report(trainer, report);
    dk_signals_watch_trainer(NULL);
    dk_trainer_close(trainer);
    return status;
}

static dk_status time_scheme(benchmark *b, dk_options *options, const char *scheme) {
    DK_TRY(dk_options_set(options, "scheme", scheme));
    /* So that the scheme before does not count towards this one's memory. */
    malloc_trim(0);
    char *report = NULL;
    b->profile = NULL;
    dk_recipe *recipe = NULL;
    DK_TRY(dk_recipe_new(&recipe));
    const dk_status status =
        b->batch ? time_steps(b, options, recipe, &report) : time_inference(b, options, &report);
    dk_recipe_free(recipe);
    json_t *row = report ? json_loads(report, 0, NULL) : NULL;
    dk_text_free(report);
    json_object_set_new(row, "timed_samples", json_integer((json_int_t)b->samples));
    const bool whole = json_object_update_new(row, b->profile) == 0;
    if (json_array_append_new(b->rows, row) != 0 || !whole)
        return status == DK_OK ? dk_fail_memory() : status;
    return DK_OK;
}

static double number_at(const json_t *object, const char *key) {
    return json_number_value(json_object_get(object, key));
}

static void print_row(const json_t *row) {
    const json_t *slalom = json_object_get(row, "slalom");
    const double samples = number_at(row, "samples");
    const double prepared = number_at(slalom, "preparation_cpu_seconds");
    const double cpu = number_at(row, "timed_cpu_seconds") / number_at(row, "timed_samples");
    const double wall = number_at(row, "timed_wall_seconds") / number_at(row, "timed_samples");
    const double moved = number_at(row, "bytes_to_workers") + number_at(row, "bytes_from_workers");
    printf("%-9s %3.0f %9.2f %9.2f %9.2f %7.0f %8.2f ",
           json_string_value(json_object_get(row, "scheme")), number_at(row, "k"), 1e3 * cpu,
           1e3 * DK_MAX(wall - cpu, 0), 1e3 * wall, number_at(row, "peak_memory_bytes") / 1e6,
           moved / samples / 1e6);
    for (size_t i = 0; i < DK_PHASE_COUNT; i++)
        printf(" %*.0f%%", (int)strlen(dk_phase_names[i]) - 1,
               100 * number_at(json_object_get(row, "cpu_shares"), dk_phase_names[i]));
    if (slalom)
        printf("  and %.2f ms of pads beforehand", 1e3 * prepared / samples);
    putchar('\n');
}

static void print_table(const json_t *rows) {
    printf("%-9s %3s %9s %9s %9s %7s %8s ", "scheme", "K", "CPU ms", "wait ms", "wall ms",
           "peak MB", "moved MB");
    for (size_t i = 0; i < DK_PHASE_COUNT; i++)
        printf(" %s", dk_phase_names[i]);
    putchar('\n');
    for (size_t i = 0; i < json_array_size(rows); i++)
        print_row(json_array_get(rows, i));
    puts("\nTimes and bytes moved are for one sample, without set-up. CPU time, its shares and "
         "memory are the trusted side's.");
}

static dk_status time_schemes(benchmark *b, dk_options *options) {
    const char *usual = b->batch ? "trusted,exact" : "trusted,exact,lattice,gaussian,slalom";
    char list[256] = "";
    if (options->scheme_given || options->policy.hidden_weights)
        usual = options->policy.scheme->name;
    dk_text_append(list, sizeof list, "%s", b->schemes ? b->schemes : usual);
    for (char *rest = list; rest;) {
        const char *scheme = strsep(&rest, ",");
        const dk_status status = time_scheme(b, options, scheme);
        if (status == DK_ERR_PRIVACY && !b->schemes && strchr(usual, ','))
            dk_console_notice("left out: %s", dk_last_error());
        else
            DK_TRY(status);
    }
    return DK_OK;
}

static dk_status run(benchmark *b, const dk_arguments *arguments) {
    int64_t samples = DEFAULT_SAMPLES;
    if (b->samples_text && dk_parse_integer(b->samples_text, 1, MOST_SAMPLES, &samples) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--samples");
    int64_t warm_up = 0;
    if (b->warm_up_text && dk_parse_integer(b->warm_up_text, 0, MOST_SAMPLES, &warm_up) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--warm-up");
    b->samples = (size_t)samples;
    b->warm_up = (size_t)warm_up;
    DK_TRY(dk_job_open(arguments, &b->job));
    DK_TRY(dk_outputs_check(&b->report, 1, b->job.inputs, arguments->operands, 1));
    if (b->batch) {
        dk_model_close(b->job.model);
        DK_TRY(dk_model_open(arguments->operands[0], &b->job.model));
    }
    b->sample_floats = dk_shape_elements(&b->job.sample);
    b->sample = dk_alloc(b->sample_floats, sizeof(float));
    b->rows = json_array();
    if (!b->sample || !b->rows)
        return dk_fail_memory();
    for (size_t i = 0; i < b->sample_floats; i++)
        b->sample[i] = (float)(dk_random(1, i) >> 40) * 0x1p-23F - 1;
    DK_TRY(time_schemes(b, arguments->options));
    print_table(b->rows);
    if (!b->report.path)
        return DK_OK;
    DK_TRY(dk_outputs_open(&b->report, 1));
    char *json = json_dumps(b->rows, JSON_INDENT(2) | JSON_REAL_PRECISION(9));
    DK_TRY(json ? dk_outputs_write_json(b->report.file, json) : dk_fail_memory());
    return dk_outputs_commit(&b->report, 1);
}

dk_status dk_command_bench(int argc, char **argv) {
    benchmark b = {0};
    const dk_flag flags[] = {
        {"schemes", "S,...", "which to time (default: --scheme, or else every private one)",
         &b.schemes},
        {"samples", "N", "how many to run under each (default: 64)", &b.samples_text},
        {"warm-up", "N", "run this many first, untimed, so that memory is mapped (default: 0)",
         &b.warm_up_text},
        {"train", "BATCH", "time training, in batches of this size", &b.batch},
        {"report", "FILE", "save each scheme's report and profile as JSON", &b.report.path},
    };
    const dk_syntax syntax = dk_session_syntax(
        "MODEL.onnx [INPUT...]", flags, DK_COUNT(flags),
        "Times a model on random data, on your own workers, and shows where the trusted "
        "side's time goes. An INPUT only settles a shape that the model leaves free.");
    dk_arguments arguments;
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = run(&b, &arguments);
    json_decref(b.rows);
    free(b.sample);
    dk_outputs_close(&b.report, 1);
    dk_job_close(&b.job);
    dk_arguments_free(&arguments);
    return status;
}
