#include "audit/audit.h"

#include <string.h>
#include <sys/stat.h>

#include "audit/page.h"
#include "audit/verdict.h"
#include "base/memory.h"
#include "base/shape.h"
#include "base/text.h"
#include "cli/command.h"
#include "cli/console.h"
#include "cli/feed.h"
#include "cli/job.h"
#include "cli/outputs.h"
#include "cli/signals.h"
#include "train/facts.h"
#include "train/settings.h"

#define OPERANDS "MODEL.onnx (INPUT... | --data PATH)"
#define PAGE_MODE 0600
#define DEFAULT_INPUTS 8
#define DEFAULT_BATCH "64" /* enough virtual batches at K = 4 to tell labels from luck */

/* Those of train's settings that change what workers get in a step. */
static const char *const step_settings[] = {"batch",  "no-shuffle", "seed", "dropout",
                                            "freeze", "classes",    "fresh"};

enum { OUTPUT_PAGE, OUTPUT_REPORT, OUTPUT_COUNT };

typedef struct auditor {
    const char *inputs_text, *data_path;
    const char *settings[DK_COUNT(step_settings)];
    dk_recipe *recipe;
    dk_feed data;
    dk_named_output outputs[OUTPUT_COUNT];
    dk_job job;
    float *samples;
    size_t sample_bytes, count;
    char *names[DK_AUDIT_MOST_SECRETS];
    dk_audit *audit;
} auditor;

static dk_status read_inputs(auditor *run, size_t most) {
    const size_t floats = dk_shape_elements(&run->job.sample);
    most = DK_MIN(most, dk_inputs_count(run->job.inputs));
    run->sample_bytes = most * floats * sizeof(float);
    run->samples = dk_alloc(1, run->sample_bytes);
    if (!run->samples)
        return dk_fail_memory();
    for (size_t got = 1; got > 0 && run->count < most; run->count += got)
        DK_TRY(dk_inputs_read(run->job.inputs, run->samples + run->count * floats,
                              most - run->count, &got));
    for (size_t i = 0; i < run->count; i++) {
        dk_input_name name;
        dk_inputs_name(run->job.inputs, i, &name);
        run->names[i] = strdup(name.text);
        if (!run->names[i])
            return dk_fail_memory();
    }
    return DK_OK;
}

static dk_status write_page(const dk_audit *audit, dk_named_output *page) {
    /* A file that is replaced hands its mode on. */
    struct stat old;
    if (stat(page->path, &old) == 0 && S_ISREG(old.st_mode) && (old.st_mode & 0777 & ~PAGE_MODE) &&
        chmod(page->path, PAGE_MODE) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot make %s private; choose another -o",
                             page->path);
    DK_TRY(dk_output_open(page->path, PAGE_MODE, &page->file));
    char *html = NULL;
    size_t length = 0;
    DK_TRY(dk_audit_page(audit, &html, &length));
    const dk_status status = dk_output_write(page->file, html, length);
    dk_free_secret(html, length);
    return status;
}

static dk_status write_report(const dk_audit *audit, dk_named_output *report) {
    DK_AUTO_FREE char *json = NULL;
    DK_TRY(dk_outputs_open(report, 1));
    DK_TRY(dk_verdict_json(audit, &json));
    DK_TRY(dk_output_write(report->file, json, strlen(json)));
    return dk_output_write(report->file, "\n", 1);
}

static dk_status announce(const dk_audit *audit, const char *page) {
    dk_verdict verdict;
    dk_verdict_reach(audit, &verdict);
    printf("%s: %s\n", verdict.headline, verdict.setting);
    for (size_t i = 0; i < verdict.finding_count; i++)
        printf("  %-10s %s\n", verdict.findings[i].topic, verdict.findings[i].text);
    DK_TRY(dk_console_flush());
    dk_console_notice("wrote %s, for your eyes only (mode 0600): it shows the inputs", page);
    if (!verdict.leaks)
        return DK_OK;
    return dk_fail(DK_ERR_PRIVACY, "the audit found a leak; %s",
                   audit->policy.accept_leak
                       ? "without --accept-leak, darknight names the settings that are safe"
                       : "this setting should have none, so use --scheme trusted and report a bug");
}

static dk_status audit_step(auditor *run, const dk_arguments *arguments, size_t most) {
    const char *model_path = arguments->operands[0];
    if (arguments->operand_count > 1)
        return dk_fail(DK_ERR_USAGE,
                       "give either INPUT, to audit inference, or --data, to audit training");
    DK_TRY(dk_recipe_new(&run->recipe));
    DK_TRY(dk_recipe_set(run->recipe, "batch", DEFAULT_BATCH));
    for (size_t i = 0; i < DK_COUNT(step_settings); i++)
        if (run->settings[i])
            DK_TRY(dk_recipe_set(run->recipe, step_settings[i], run->settings[i]));
    DK_TRY(dk_trainer_admit(arguments->options));
    DK_TRY(dk_model_open(model_path, &run->job.model));
    dk_dataset_request data = {.path = run->data_path,
                               .split = DK_SPLIT_TRAIN,
                               .wanted = dk_model_sample_shape(run->job.model),
                               .preprocessing = arguments->preprocessing,
                               .notice = dk_console_relay};
    DK_TRY(dk_job_read_metadata(run->job.model, model_path, &data.preprocessing));
    DK_TRY(dk_feed_open(&data, &run->data));
    if (!dk_dataset_preprocess(run->data.dataset))
        dk_job_warn_of_unused_flags(&arguments->preprocessing);
    for (size_t i = 0; i < OUTPUT_COUNT; i++)
        if (run->outputs[i].path && dk_dataset_includes(run->data.dataset, run->outputs[i].path))
            return dk_fail(DK_ERR_USAGE, "%s is read by this run; write to another file",
                           run->outputs[i].path);
    DK_TRY(dk_outputs_check(run->outputs, OUTPUT_COUNT, NULL, &model_path, 1));
    const dk_step_request request = {.model = run->job.model,
                                     .model_name = model_path,
                                     .options = arguments->options,
                                     .recipe = run->recipe,
                                     .data = &run->data.examples,
                                     .examined = most,
                                     .watch = dk_signals_watch_trainer};
    return dk_audit_step(&request, &run->audit);
}

static dk_status audit_inference(auditor *run, const dk_arguments *arguments, size_t most) {
    for (size_t i = 0; i < DK_COUNT(step_settings); i++)
        if (run->settings[i])
            return dk_fail(DK_ERR_USAGE, "--%s is for a training step, and needs --data",
                           step_settings[i]);
    if (arguments->operand_count < 2)
        return dk_fail(DK_ERR_USAGE, "too few arguments; usage: darknight audit " OPERANDS);
    DK_TRY(dk_job_open(arguments, &run->job));
    DK_TRY(dk_outputs_check(run->outputs, OUTPUT_COUNT, run->job.inputs, arguments->operands, 1));
    DK_TRY(read_inputs(run, most));
    const dk_audit_request request = {.model = run->job.model,
                                      .model_name = arguments->operands[0],
                                      .options = arguments->options,
                                      .sample = run->job.sample,
                                      .samples = run->samples,
                                      .names = (const char *const *)run->names,
                                      .count = run->count,
                                      .given = dk_inputs_count(run->job.inputs),
                                      .watch = dk_signals_watch};
    return dk_audit_run(&request, &run->audit);
}

static dk_status audit(auditor *run, const dk_arguments *arguments) {
    int64_t most = DEFAULT_INPUTS;
    if (run->inputs_text &&
        dk_parse_integer(run->inputs_text, 1, DK_AUDIT_MOST_SECRETS, &most) != DK_OK)
        return dk_fail_in(DK_ERR_USAGE, "--inputs");
    DK_TRY((run->data_path ? audit_step : audit_inference)(run, arguments, (size_t)most));
    DK_TRY(write_page(run->audit, &run->outputs[OUTPUT_PAGE]));
    if (run->outputs[OUTPUT_REPORT].path)
        DK_TRY(write_report(run->audit, &run->outputs[OUTPUT_REPORT]));
    DK_TRY(dk_outputs_commit(run->outputs, OUTPUT_COUNT));
    return announce(run->audit, run->outputs[OUTPUT_PAGE].path);
}

static dk_flag step_flag(const char *name, const char **value) {
    size_t index = 0;
    while (strcmp(dk_recipe_option_at(index)->name, name) != 0)
        index++;
    const dk_option_info *info = dk_recipe_option_at(index);
    const bool is_batch = strcmp(name, "batch") == 0;
    return (dk_flag){name, info->argument,
                     is_batch ? "samples in the step (default: " DEFAULT_BATCH ")" : info->help,
                     value};
}

dk_status dk_command_audit(int argc, char **argv) {
    auditor run = {.outputs[OUTPUT_PAGE].path = "audit.html"};
    const dk_flag own[] = {
        {"o", "PAGE.html", "where to write the page (default: audit.html)",
         &run.outputs[OUTPUT_PAGE].path},
        {"inputs", "N", "examine the first N inputs (default: 8, at most 256)", &run.inputs_text},
        {"report", "FILE", "save the run's report and the audit's figures as JSON",
         &run.outputs[OUTPUT_REPORT].path},
        {"data", "PATH", "audit one step of training on this data, as train reads it",
         &run.data_path},
    };
    dk_flag flags[DK_COUNT(own) + DK_COUNT(step_settings)];
    memcpy(flags, own, sizeof own);
    for (size_t i = 0; i < DK_COUNT(step_settings); i++)
        flags[DK_COUNT(own) + i] = step_flag(step_settings[i], &run.settings[i]);
    const dk_syntax syntax = dk_session_syntax(
        OPERANDS, flags, DK_COUNT(flags),
        "Runs a model as infer does, tries to rebuild the inputs from what the workers "
        "received, and sets lying workers against the check. Prints a verdict and writes "
        "a page, which shows the inputs. With --data it runs one training step instead, "
        "attacks the labels too, and saves no weights. Exits with 4 if the setting leaks.");
    dk_arguments arguments;
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped)
        status = audit(&run, &arguments);

    dk_outputs_close(run.outputs, OUTPUT_COUNT);
    dk_audit_free(run.audit);
    for (size_t i = 0; i < DK_COUNT(run.names); i++)
        free(run.names[i]);
    dk_free_secret(run.samples, run.sample_bytes);
    dk_dataset_close(run.data.dataset);
    dk_recipe_free(run.recipe);
    dk_job_close(&run.job);
    dk_arguments_free(&arguments);
    return status;
}
