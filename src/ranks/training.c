#include "ranks/training.h"

#include <jansson.h>
#include <string.h>

#include "base/memory.h"
#include "base/text.h"
#include "train/trainer.h"

/* ---- Agreement ---- */

enum { VERSION = DK_RECIPE_OPTIONS, PRIVACY, DATA, TEST, STEP, WEIGHTS, TERMS };

static const char *const differences[] = {
    "another version of darknight; install the same everywhere",
    "another --scheme, --weights, --verify, --collusion or --accept-leak; give all ranks the same",
    "other training data, preprocessing or augmentation; each rank needs the whole data set",
    "other test data; each rank needs the whole data set",
    "another checkpoint; put it where all ranks can read it, or copy rank 0's",
    "another model or checkpoint; give all ranks the same file",
};
_Static_assert(DK_COUNT(differences) == TERMS - VERSION, "each term needs its message");

static dk_status digest_bytes(const void *bytes, size_t count, dk_digest *digest) {
    return EVP_Digest(bytes, count, digest->bytes, NULL, EVP_sha256(), NULL) ? DK_OK
                                                                             : dk_fail_digest();
}

static dk_status list_terms(const dk_trainer *trainer, dk_digest terms[TERMS]) {
    for (size_t i = 0; i < DK_RECIPE_OPTIONS; i++) {
        char text[DK_SETTING_BYTES] = "";
        if (dk_recipe_change(i) != DK_CHANGE_FREE)
            dk_recipe_format(&trainer->recipe, i, text);
        DK_TRY(digest_bytes(text, strlen(text), &terms[i]));
    }
    /* As it was settled: a rank with too few domains may have turned to another scheme. */
    const dk_policy *policy = &dk_engine_inspect(trainer->network.engine).worker_list->policy;
    const uint64_t privacy[] = {policy->scheme->id, policy->keeps_trained, policy->hidden_weights,
                                policy->verify,     policy->collusion,     policy->accept_leak};
    const uint64_t step = trainer->step;
    DK_TRY(digest_bytes(dk_version(), strlen(dk_version()), &terms[VERSION]));
    DK_TRY(digest_bytes(privacy, sizeof privacy, &terms[PRIVACY]));
    DK_TRY(dk_identify_data(&trainer->data, &terms[DATA]));
    if (trainer->test.count)
        DK_TRY(dk_identify_data(&trainer->test, &terms[TEST]));
    DK_TRY(digest_bytes(&step, sizeof step, &terms[STEP]));
    return dk_identify_model(trainer->model, &terms[WEIGHTS]);
}

static dk_status refuse_term(size_t term, size_t dissenters, size_t ranks) {
    if (term < DK_RECIPE_OPTIONS)
        return dk_fail(DK_ERR_USAGE,
                       "unlike rank 0, %zu of %zu ranks had another --%s; give all ranks the same",
                       dissenters, ranks, dk_recipe_option_at(term)->name);
    return dk_fail(term == PRIVACY ? DK_ERR_USAGE : DK_ERR_INPUT,
                   "unlike rank 0, %zu of %zu ranks had %s", dissenters, ranks,
                   differences[term - VERSION]);
}

/* The digests travel encrypted: in the clear, they would confirm a guess of the data. */
dk_status dk_training_agree(dk_group *group, const dk_trainer *trainer) {
    dk_digest ours[TERMS] = {0}, leaders[TERMS], job;
    DK_TRY(list_terms(trainer, ours));
    memcpy(leaders, ours, sizeof ours);
    DK_TRY(dk_group_broadcast(group, leaders, sizeof leaders));
    float dissenters[TERMS];
    for (size_t i = 0; i < TERMS; i++)
        dissenters[i] = memcmp(&ours[i], &leaders[i], sizeof *ours) == 0 ? 0 : 1;
    DK_TRY(dk_group_sum(group, dissenters, TERMS, sizeof *dissenters));
    for (size_t i = 0; i < TERMS; i++)
        if (dissenters[i] > 0)
            return refuse_term(i, (size_t)dissenters[i], dk_group_ranks(group).count);
    DK_TRY(digest_bytes(ours, sizeof ours, &job));
    dk_group_bind_job(group, job.bytes);
    dk_group_bind_step(group, trainer->step);
    return DK_OK;
}

/* ---- The report ---- */

/* Those with a total come from the trainer's report. */
static const struct {
    const char *name;
    bool is_count, has_total;
} figures[] = {
    {"trusted_cpu_seconds", false, true},
    {"first_step_cpu_seconds", false, true},
    {"setup_cpu_seconds", false, true},
    {"test_cpu_seconds", false, true},
    {"bytes_to_workers", true, true},
    {"bytes_from_workers", true, true},
    {"weight_bytes_to_workers", true, true},
    {"retries", true, true},
    {"worker_faults", true, false},
    {"bytes_to_ranks", true, false},
    {"bytes_from_ranks", true, false},
    {"messages_to_ranks", true, false},
    {"sums", true, false},
    {"sum_cpu_seconds", false, false},
};
#define FIGURES DK_COUNT(figures)

static void measure(const dk_group *group, const json_t *report, double *row) {
    const dk_group_traffic traffic = dk_group_measure(group);
    const double own[] = {(double)json_array_size(json_object_get(report, "faults")),
                          (double)traffic.sent,
                          (double)traffic.received,
                          (double)traffic.messages,
                          (double)traffic.sums,
                          traffic.cpu_seconds};
    const size_t reported = FIGURES - DK_COUNT(own);
    for (size_t i = 0; i < reported; i++)
        row[i] = json_number_value(json_object_get(report, figures[i].name));
    memcpy(row + reported, own, sizeof own);
}

static bool set_figure(json_t *object, size_t figure, double value) {
    json_t *number = figures[figure].is_count ? json_integer((json_int_t)value) : json_real(value);
    return json_object_set_new(object, figures[figure].name, number) == 0;
}

static bool add_ranks(json_t *report, const double *rows, size_t count) {
    json_t *list = json_array();
    double totals[FIGURES] = {0};
    bool good = json_object_set_new(report, "ranks", list) == 0;
    for (size_t rank = 0; good && rank < count; rank++) {
        json_t *entry = json_object();
        good = json_array_append_new(list, entry) == 0;
        for (size_t i = 0; good && i < FIGURES; i++) {
            totals[i] += rows[rank * FIGURES + i];
            good = set_figure(entry, i, rows[rank * FIGURES + i]);
        }
    }
    for (size_t i = 0; good && i < FIGURES; i++)
        good = !figures[i].has_total || set_figure(report, i, totals[i]);
    return good;
}

static dk_status gather(dk_group *group, json_t *report, char **json) {
    const dk_ranks ranks = dk_group_ranks(group);
    DK_AUTO_FREE double *rows = dk_alloc(ranks.count, FIGURES * sizeof *rows);
    if (!rows || !report)
        return dk_fail_memory();
    memset(rows, 0, ranks.count * FIGURES * sizeof *rows);
    measure(group, report, rows + ranks.rank * FIGURES);
    DK_TRY(dk_group_sum(group, rows, ranks.count * FIGURES, sizeof *rows));
    if (add_ranks(report, rows, ranks.count))
        *json = json_dumps(report, JSON_INDENT(2) | JSON_REAL_PRECISION(9));
    return *json ? DK_OK : dk_fail_memory();
}

dk_status dk_training_report(dk_group *group, const dk_trainer *trainer, char **json) {
    char *own = *json = NULL;
    DK_TRY(dk_trainer_report(trainer, &own));
    json_t *report = json_loads(own, 0, NULL);
    dk_text_free(own);
    const dk_status status = gather(group, report, json);
    json_decref(report);
    return status;
}
