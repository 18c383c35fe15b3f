#include <jansson.h>
#include <stdio.h>
#include <string.h>

#include "base/text.h"
#include "cli/command.h"
#include "cli/tensor_job.h"
#include "infer/session.h"

static const char *text_at(const json_t *object, const char *key) {
    return json_string_value(json_object_get(object, key));
}

static double number_at(const json_t *object, const char *key) {
    return json_number_value(json_object_get(object, key));
}

typedef struct amount {
    char text[24];
} amount;

static amount amount_at(const json_t *object, const char *key, const char *unit) {
    static const char *const prefixes[] = {"", "k", "M", "G", "T"};
    double value = number_at(object, key);
    size_t prefix = 0;
    for (; value >= 999.5 && prefix < 4; prefix++)
        value /= 1000;
    amount shown = {""};
    dk_text_append(shown.text, sizeof shown.text, "%.3g %s%s", value, prefixes[prefix], unit);
    return value > 0 ? shown : (amount){"-"};
}

static void print_node(const json_t *node) {
    char shape[128] = "";
    size_t axis = 0;
    const json_t *length = NULL;
    json_array_foreach(json_object_get(node, "shape"), axis, length) {
        dk_text_append(shape, sizeof shape, "%s%.0f", axis ? "x" : "", json_number_value(length));
    }
    printf("%-8s %10s %9s %9s  %-14s %s  %s\n", text_at(node, "runs_on"),
           amount_at(node, "multiplies", "").text, amount_at(node, "bytes_to_workers", "B").text,
           amount_at(node, "bytes_from_workers", "B").text, shape, text_at(node, "type"),
           text_at(node, "name"));
}

static void print_plan(const json_t *plan) {
    printf("%-8s %10s %9s %9s  %-14s %s\n", "runs on", "multiplies", "sent", "received", "output",
           "node");
    size_t index = 0;
    const json_t *node = NULL;
    json_array_foreach(json_object_get(plan, "nodes"), index, node) {
        print_node(node);
    }
    printf("\nScheme:   %s", text_at(plan, "scheme"));
    if (number_at(plan, "offloaded_flop_share") > 0) {
        printf(", K = %.0f, M = %.0f, verify %s\n", number_at(plan, "k"),
               number_at(plan, "collusion"), text_at(plan, "verify"));
        printf("Workers:  %.0f local and %.0f remote; domains: %.0f\n",
               number_at(plan, "local_workers"), number_at(plan, "remote_workers"),
               number_at(plan, "domains"));
        printf("Offload:  %.1f%% of the multiplies; %s sent and %s received for each sample",
               100 * number_at(plan, "offloaded_flop_share"),
               amount_at(plan, "bytes_to_workers", "B").text,
               amount_at(plan, "bytes_from_workers", "B").text);
    }
    printf("\nMemory:   about %s on the trusted side\n",
           amount_at(plan, "trusted_memory_bytes", "B").text);
    printf("Privacy:  %s%s\n",
           json_is_true(json_object_get(plan, "private")) ? "" : "NOT PRIVATE: ",
           text_at(plan, "exposure"));
}

static dk_status show_plan(const dk_job *job, const dk_options *options, bool as_json) {
    char *text = NULL;
    DK_TRY(job->named.tensors
               ? dk_plan_tensors(job->model, options, job->named.tensors, job->named.count, &text)
               : dk_plan(job->model, options, &job->sample, &text));
    json_t *plan = json_loads(text, 0, NULL);
    if (plan && as_json)
        puts(text);
    else if (plan)
        print_plan(plan);
    const dk_status status = plan ? DK_OK : dk_fail_memory();
    json_decref(plan);
    dk_text_free(text);
    return status;
}

dk_status dk_command_plan(int argc, char **argv) {
    const char *as_json = NULL;
    const dk_flag flags[] = {{"json", NULL, "print JSON rather than a table", &as_json}};
    const dk_syntax syntax = dk_session_syntax(
        "MODEL.onnx [INPUT...]", flags, 1,
        "Shows where each node would run, the bytes moved for each sample, and what a "
        "worker could learn. Starts and contacts no worker. An INPUT is needed only to "
        "settle a shape that the model leaves free.");
    dk_arguments arguments;
    dk_job job = {0};
    dk_status status = dk_arguments_parse(&syntax, argc, argv, &arguments);
    if (status == DK_OK && !arguments.helped) {
        status = dk_job_open_any(&arguments, NULL, false, &job);
        if (status == DK_OK)
            status = show_plan(&job, arguments.options, as_json);
    }
    dk_job_close(&job);
    dk_arguments_free(&arguments);
    return status;
}
