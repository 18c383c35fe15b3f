/* The JSON of a plan and of a session's runs. docs/reference.md lists the fields. */
#include "offload/report.h"
#include "base/memory.h"
#include "infer/session.h"

static json_t *describe_privacy(const dk_session *session) {
    const dk_schedule *schedule = &session->schedule;
    return dk_describe_privacy(&session->worker_list,
                               schedule->offloaded_layers
                                   ? schedule->offloaded_multiplies / schedule->multiplies
                                   : session->last_offloaded_share);
}

static dk_status dump(json_t *root, char **json) {
    *json = root ? json_dumps(root, JSON_INDENT(2) | JSON_REAL_PRECISION(9)) : NULL;
    json_decref(root);
    return *json ? DK_OK : dk_fail_memory();
}

/* ---- The plan ---- */

static json_t *describe_shape(const dk_shape *shape) {
    json_t *dims = json_array();
    for (int i = 0; i < shape->rank; i++)
        json_array_append_new(dims, json_integer(shape->dims[i]));
    return dims;
}

static json_t *describe_step(const dk_session *session, const dk_step *step, double totals[2]) {
    const dk_node *node = step->node;
    const dk_policy *policy = &session->worker_list.policy;
    const bool offloaded = step->place == DK_PLACE_WORKERS && !step->too_short;
    const double multiplies = dk_node_multiplies(node);
    double sent = 0;
    double received = 0;
    if (offloaded) {
        const dk_conv conv = dk_subsampled_conv(&node->linear.conv);
        const dk_share_layout layout = dk_policy_layout(policy, &conv, 1);
        const double shares =
            (double)(node->linear.items * layout.items * dk_policy_shares(policy, policy->k)) /
            (double)policy->k;
        const size_t inputs = step->part ? 0 : dk_conv_inputs(&layout.conv);
        totals[0] += sent = shares * (double)inputs * sizeof(float);
        totals[1] += received = shares * (double)dk_conv_outputs(&layout.conv) * sizeof(float);
    }
    return json_pack("{ss ss ss so sf sf sf}", "name", node->name, "type", node->onnx_type,
                     "runs_on", offloaded ? "workers" : "trusted", "shape",
                     describe_shape(&session->graph->values[node->output].shape), "multiplies",
                     multiplies, "bytes_to_workers", sent, "bytes_from_workers", received);
}

static json_t *describe_plan(const dk_session *session) {
    const dk_schedule *schedule = &session->schedule;
    json_t *nodes = json_array();
    double totals[2] = {0};
    for (int i = 0; nodes && i < session->graph->node_count; i++) {
        if (json_array_append_new(nodes, describe_step(session, &schedule->steps[i], totals))) {
            json_decref(nodes);
            nodes = NULL;
        }
    }
    return json_pack(
        "{sI sI sI sf sf so so so}", "local_workers", (json_int_t)session->worker_list.locals,
        "remote_workers", (json_int_t)(session->worker_list.count - session->worker_list.locals),
        "trusted_memory_bytes", (json_int_t)schedule->trusted_bytes, "bytes_to_workers", totals[0],
        "bytes_from_workers", totals[1], "input", describe_shape(&session->graph->input_sample),
        "output", describe_shape(&session->graph->output_sample), "nodes", nodes);
}

dk_status dk_plan(const dk_model *model, const dk_options *options, const dk_shape *sample,
                  char **json) {
    if (!json)
        return dk_fail(DK_ERR_USAGE, "dk_plan needs a place for its text");
    *json = NULL;
    dk_session *session = NULL;
    DK_TRY(dk_session_draft(model, options, sample, false, &session));
    json_t *plan = dk_json_join(describe_privacy(session), describe_plan(session));
    dk_session_close(session);
    return dump(plan, json);
}

dk_status dk_plan_tensors(const dk_model *model, const dk_options *options,
                          const dk_named_tensor *inputs, size_t count, char **json) {
    dk_session *session = NULL;
    DK_AUTO_FREE dk_named_tensor *ordered = NULL;
    DK_TRY(dk_tensors_in_order(model, inputs, count, &ordered));
    DK_TRY(dk_session_draft_tensors(model, options, &session));
    dk_status status =
        dk_session_plan_tensors(session, ordered, &session->graph, &session->schedule);
    if (status == DK_OK)
        status = dump(dk_json_join(describe_privacy(session), describe_plan(session)), json);
    dk_session_close(session);
    return status;
}

/* ---- The report ---- */

static dk_traffic total_traffic(const dk_session *session) {
    dk_traffic total = {0};
    for (size_t i = 0; i < session->context_count; i++)
        dk_traffic_add(&total, &session->contexts[i].offloader.traffic);
    return total;
}

static json_t *describe_scheme(const dk_session *session) {
    dk_run_figures figures = {.domains = session->worker_list.domains,
                              .leakage_per_element = total_traffic(session).leakage,
                              .running_cpu = session->running.cpu,
                              .stocking_cpu = session->preparing.cpu,
                              .stocking_cpu_while_running = session->pad_seconds_while_running,
                              .shared = session->shared};
    for (size_t i = 0; i < session->context_count; i++)
        figures.leakage_per_input =
            DK_MAX(figures.leakage_per_input, session->contexts[i].most_nats);
    for (int i = 0; i < session->graph->node_count; i++)
        figures.tolerance =
            DK_MAX(figures.tolerance, dk_linear_tolerance(&session->layers[i].offloaded));
    return dk_describe_scheme(&session->worker_list.policy, &figures);
}

static json_t *describe_runs(const dk_session *session) {
    const dk_traffic traffic = total_traffic(session);
    json_t *times =
        json_pack("{sI sf sf sf sf}", "samples", (json_int_t)session->samples, "wall_seconds",
                  session->running.wall + session->preparing.wall, "trusted_cpu_seconds",
                  session->running.cpu + session->preparing.cpu, "setup_wall_seconds",
                  session->setup.wall, "setup_cpu_seconds", session->setup.cpu);
    return dk_json_join(times, dk_describe_workers(session->pool, &traffic));
}

dk_status dk_session_report(const dk_session *session, char **json) {
    if (!session || !json)
        return dk_fail(DK_ERR_USAGE, "a report needs a session and a place for its text");
    DK_TRY(dk_refuse_forked_copy(session->owner));
    json_t *report = dk_json_join(describe_privacy(session), describe_runs(session));
    return dump(dk_json_join(report, describe_scheme(session)), json);
}
