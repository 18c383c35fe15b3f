/* The JSON of a plan and of a session's runs. docs/reference.md lists the fields. */
#include "trusted/report.h"

#include "base/memory.h"
#include "trusted/session.h"

#define FORMAT_VERSION 1

json_t *dk_describe_privacy(const dk_roster *roster, double offloaded_share) {
    const dk_policy *policy = &roster->policy;
    dk_policy in_effect = *policy;
    if (offloaded_share == 0)
        in_effect.scheme = DK_SCHEME_TRUSTED;
    char learns[256];
    dk_policy_describe(&in_effect, roster->domains, learns, sizeof learns);
    return json_pack("{si ss ss sI sI ss sI sb ss sf}", "version", FORMAT_VERSION, "scheme",
                     dk_scheme_names[policy->scheme], "weights",
                     policy->hidden_weights ? "hidden" : "public", "k", (json_int_t)policy->k,
                     "collusion", (json_int_t)policy->collusion, "verify",
                     dk_verify_names[policy->verify], "domains", (json_int_t)roster->domains,
                     "private", !dk_policy_leaks(&in_effect, roster->domains), "exposure", learns,
                     "offloaded_flop_share", offloaded_share);
}

json_t *dk_describe_workers(dk_pool *pool, const dk_traffic *traffic) {
    json_t *report =
        json_pack("{sI sI sI sI s[] s[]}", "bytes_to_workers", (json_int_t)traffic->bytes_sent,
                  "bytes_from_workers", (json_int_t)traffic->bytes_received,
                  "weight_bytes_to_workers", (json_int_t)traffic->weight_bytes_sent, "retries",
                  (json_int_t)traffic->retries, "workers", "faults");
    if (!report || !pool || dk_pool_report(pool, report))
        return report;
    json_decref(report);
    return NULL;
}

void dk_traffic_add(dk_traffic *total, const dk_traffic *more) {
    total->bytes_sent += more->bytes_sent;
    total->bytes_received += more->bytes_received;
    total->weight_bytes_sent += more->weight_bytes_sent;
    total->retries += more->retries;
    total->leakage = DK_MAX(total->leakage, more->leakage);
    total->waiting_seconds += more->waiting_seconds;
}

json_t *dk_json_join(json_t *root, json_t *more) {
    if (json_object_update_new(root, more) == 0)
        return root;
    json_decref(root);
    return NULL;
}

static json_t *describe_privacy(const dk_session *session) {
    const dk_schedule *schedule = &session->schedule;
    return dk_describe_privacy(&session->roster,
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
    const dk_policy *policy = &session->roster.policy;
    const bool offloaded = step->place == DK_PLACE_WORKERS;
    const double multiplies = dk_node_multiplies(node);
    double sent = 0;
    double received = 0;
    if (offloaded) {
        const double shares =
            (double)(node->linear.items * dk_policy_shares(policy, policy->k)) / (double)policy->k;
        totals[0] += sent = shares * (double)dk_conv_inputs(&node->linear.conv) * sizeof(float);
        totals[1] += received =
            shares * (double)dk_conv_outputs(&node->linear.conv) * sizeof(float);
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
        "{sI sI sI sf sf so so so}", "local_workers", (json_int_t)session->roster.locals,
        "remote_workers", (json_int_t)(session->roster.count - session->roster.locals),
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
    for (size_t i = 0; i < session->lane_count; i++)
        dk_traffic_add(&total, &session->lanes[i].offloader.traffic);
    return total;
}

static json_t *describe_gaussian(const dk_session *session) {
    const dk_policy *policy = &session->roster.policy;
    double nats = 0;
    double tolerance = 0;
    for (size_t i = 0; i < session->lane_count; i++)
        nats = DK_MAX(nats, session->lanes[i].most_nats);
    for (int i = 0; i < session->graph->node_count; i++) {
        for (size_t j = 0; j < session->layers[i].tile_count; j++) {
            const dk_float_check *check = session->layers[i].tiles[j].blind.float_check;
            tolerance = DK_MAX(tolerance, dk_tolerance_under(check, policy->verify));
        }
    }
    /* The bound is for one share a domain. With more there is none. */
    const bool bounded = session->roster.domains >= dk_policy_domains(policy, policy->k);
    return json_pack("{s{sf sf so? so? so?}}", "gaussian", "sigma", policy->sigma, "mu", policy->mu,
                     "leakage_nats_per_element",
                     bounded ? json_real(total_traffic(session).leakage) : NULL,
                     "leakage_nats_per_input", bounded ? json_real(nats) : NULL, "check_tolerance",
                     policy->verify == DK_VERIFY_NONE ? NULL : json_real(tolerance));
}

static json_t *describe_slalom(const dk_session *session) {
    const double late = session->pad_seconds_while_running;
    return json_pack("{s{sf sf sf}}", "slalom", "preparation_cpu_seconds",
                     session->preparing.cpu + late, "preparation_while_running_cpu_seconds", late,
                     "online_cpu_seconds", session->running.cpu - late);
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
    json_t *report = dk_json_join(describe_privacy(session), describe_runs(session));
    if (session->roster.policy.scheme == DK_SCHEME_GAUSSIAN)
        report = dk_json_join(report, describe_gaussian(session));
    if (session->roster.policy.scheme == DK_SCHEME_SLALOM)
        report = dk_json_join(report, describe_slalom(session));
    return dump(report, json);
}
