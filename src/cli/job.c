#include "cli/job.h"

#include <stdio.h>

#include "cli/console.h"
#include "offload/options.h"

static dk_status read_metadata(const dk_job_model *model, dk_preprocess_settings *settings) {
    for (dk_setting setting = 0; setting < DK_SETTING_COUNT; setting++) {
        char key[64];
        (void)snprintf(key, sizeof key, "darknight.%s", dk_settings[setting].name);
        const char *text = model->metadata(model->owner, key);
        if (text && !dk_preprocess_is_set(settings, setting) &&
            dk_preprocess_set(settings, setting, text) != DK_OK)
            return dk_fail_in(DK_ERR_INPUT, "%s: metadata %s", model->name, key);
    }
    return DK_OK;
}

static const char *look_up(const void *model, const char *key) {
    return dk_model_metadata(model, key);
}

static dk_job_model describe(const dk_model *model, const char *path) {
    return (dk_job_model){path, dk_model_sample_shape(model), look_up, model};
}

dk_status dk_job_read_metadata(const dk_model *model, const char *path,
                               dk_preprocess_settings *settings) {
    const dk_job_model described = describe(model, path);
    return read_metadata(&described, settings);
}

void dk_job_warn_of_unused_flags(const dk_preprocess_settings *flags) {
    for (dk_setting setting = 0; setting < DK_SETTING_COUNT; setting++)
        if (dk_preprocess_is_set(flags, setting))
            dk_console_notice("--%s applies only to photos; arrays reach the model as they are",
                              dk_settings[setting].name);
}

dk_status dk_job_open(const dk_arguments *arguments, dk_job *job) {
    return dk_job_open_sealed(arguments, NULL, job);
}

dk_status dk_job_open_sealed(const dk_arguments *arguments, const dk_seal *seal, dk_job *job) {
    DK_TRY(dk_job_open_model(arguments, job));
    return dk_job_open_samples(arguments, seal, job);
}

dk_status dk_job_open_model(const dk_arguments *arguments, dk_job *job) {
    *job = (dk_job){0};
    const bool lean = arguments->options && arguments->options->trusted_memory;
    return (lean ? dk_model_open_lean : dk_model_open)(arguments->operands[0], &job->model);
}

dk_status dk_job_open_samples(const dk_arguments *arguments, const dk_seal *seal, dk_job *job) {
    const dk_job_model model = describe(job->model, arguments->operands[0]);
    return dk_job_open_inputs(arguments, 1, &model, seal, job);
}

dk_status dk_job_open_inputs(const dk_arguments *arguments, size_t first, const dk_job_model *model,
                             const dk_seal *seal, dk_job *job) {
    dk_inputs_request request = {
        .paths = arguments->operands + first,
        .path_count = arguments->operand_count - first,
        .wanted = model->sample,
        .preprocessing = arguments->preprocessing,
        .table = arguments->table,
        .notice = dk_console_relay,
        .seal = seal,
    };
    DK_TRY(read_metadata(model, &request.preprocessing));
    if (!request.table.columns)
        request.table.columns = model->metadata(model->owner, DK_COLUMNS_KEY);
    DK_TRY(dk_inputs_open(&request, &job->inputs));
    job->sample = dk_inputs_shape(job->inputs);
    if (request.path_count && !dk_inputs_preprocess(job->inputs))
        dk_job_warn_of_unused_flags(&arguments->preprocessing);
    return DK_OK;
}

void dk_job_close(dk_job *job) {
    dk_inputs_close(job->inputs);
    dk_tensor_set_free(&job->named);
    dk_model_close(job->model);
    *job = (dk_job){0};
}
