#include <sys/stat.h>
#include <unistd.h>

#include "base/file.h"
#include "base/memory.h"
#include "base/text.h"
#include "offload/worker_list.h"
#include "scheme/schemes.h"
#include "serve/attest.h"
#include "support/unit.h"

static scratch_path in_report(const char *name) {
    char path[128] = "";
    dk_text_append(path, sizeof path, "tsm/darknight-%d/%s", (int)getpid(), name);
    return scratch(path);
}

static void put(const char *name, const char *text) {
    assert_ok(dk_file_save(in_report(name).text, 0600, text, strlen(text)));
}

/* The kernel would make these files along with the folder. */
static void quotes_come_from_configfs(void **state) {
    (void)state;
    static dk_quote quote;
    const uint8_t data[DK_REPORT_DATA_BYTES] = {1, [DK_REPORT_DATA_BYTES - 1] = 2};
    dk_quote_source source;
    assert_fails(dk_quote_source_find(scratch("tsm").text, &source), DK_ERR_INPUT, "cannot get");
    assert_ok(dk_make_folders(in_report("").text));
    assert_ok(dk_quote_source_find(scratch("tsm").text, &source));
    put("provider", "tdx_guest\n");
    put("generation", "1\n");
    put("inblob", "");
    put("outblob", "a quote");
    assert_ok(dk_quote_fetch(&source, data, &quote));
    assert_string_equal(quote.tee, "tdx");
    assert_int_equal(quote.size, 7);
    assert_memory_equal(quote.bytes, "a quote", 7);
    dk_mapped_file written;
    assert_ok(dk_file_map(in_report("inblob").text, sizeof data, &written));
    assert_int_equal(written.size, sizeof data);
    assert_memory_equal(written.data, data, sizeof data);
    dk_file_unmap(&written);

    put("outblob", "");
    assert_fails(dk_quote_fetch(&source, data, &quote), DK_ERR_SYSTEM, "empty");
    put("provider", "sev_guest\n");
    assert_fails(dk_quote_fetch(&source, data, &quote), DK_ERR_SYSTEM, "only TDX");
}

typedef struct appraisal {
    const char *server[7], *client[7]; /* options, as names and values */
    const char *refusal;               /* NULL if the server passes */
} appraisal;

static dk_options *options_of(const char *const *words) {
    dk_options *options = NULL;
    assert_ok(dk_options_new(&options));
    for (; *words; words += 2)
        assert_ok(dk_options_set(options, words[0], words[1]));
    return options;
}

static json_t *evidence_for(const char *const *words, const dk_hex32 *nonce) {
    dk_options *options = options_of(words);
    dk_worker_list worker_list;
    json_auto_t *statement = NULL;
    assert_ok(dk_worker_list_make(options, &worker_list));
    assert_ok(dk_statement_make(&(dk_claims){.model_name = "net", .tls_key = "key"}, options,
                                &worker_list, NULL, &statement));
    /* Without a pool the statement says that nothing is offloaded, so put the workers back. */
    const dk_policy *policy = &worker_list.policy;
    json_object_update_new(json_object_get(statement, "privacy"),
                           json_pack("{ss sb sb sb}", "scheme", policy->scheme->name, "isolate",
                                     policy->isolate, "private",
                                     !dk_policy_leaks(policy, worker_list.domains),
                                     "records_shares", options->record != NULL));
    json_object_set_new(json_object_get(statement, "workers"), "local", json_integer(2));
    json_t *evidence = NULL;
    assert_ok(dk_evidence_make(&(dk_quote_source){0}, statement, nonce, &evidence));
    dk_worker_list_release(&worker_list);
    dk_options_free(options);
    return evidence;
}

static void a_client_refuses_weaker_settings(void **state) {
    (void)state;
    static const appraisal cases[] = {
        {{NULL}, {NULL}, NULL},
        {{"scheme", "slalom"}, {"collusion", "3"}, NULL},
        {{NULL}, {"scheme", "slalom"}, "weaker than slalom"},
        {{"scheme", "gaussian"}, {NULL}, "weaker than exact"},
        {{"scheme", "gaussian"}, {"scheme", "gaussian"}, NULL},
        {{"scheme", "gaussian"}, {"scheme", "gaussian", "sigma", "1e5"}, "--sigma"},
        {{"scheme", "lattice"}, {NULL}, "share a secret"},
        {{"scheme", "lattice", "isolate", "true"}, {"collusion", "3", "trust", "keys"}, NULL},
        {{"scheme", "lattice", "isolate", "true"}, {"scheme", "slalom"}, "weaker than slalom"},
        {{NULL}, {"scheme", "lattice"}, "weaker than lattice"},
        {{"verify", "none"}, {NULL}, "check is weaker"},
        {{"verify", "none"}, {"verify", "none"}, NULL},
        {{NULL}, {"collusion", "2"}, "--collusion 1"},
        {{"workers", "1", "accept-leak", "true"}, {NULL}, "shows its workers"},
        {{"workers", "1", "accept-leak", "true"}, {"accept-leak", "true"}, NULL},
        {{"record", "folder"}, {NULL}, "records"},
        {{NULL}, {"trust", "keys"}, "workers of its own"},
    };
    dk_hex32 nonce, other;
    assert_ok(dk_nonce_make(&nonce));
    assert_ok(dk_nonce_make(&other));
    for (size_t i = 0; i < DK_COUNT(cases); i++) {
        json_auto_t *evidence = evidence_for(cases[i].server, &nonce);
        json_auto_t *statement = NULL;
        dk_options *options = options_of(cases[i].client);
        const dk_expectations expected = {.options = options};
        assert_fails(dk_evidence_check(evidence, &other, &expected, &statement), DK_ERR_PRIVACY,
                     "another nonce");
        if (cases[i].refusal)
            assert_fails(dk_evidence_check(evidence, &nonce, &expected, &statement), DK_ERR_PRIVACY,
                         cases[i].refusal);
        else
            assert_ok(dk_evidence_check(evidence, &nonce, &expected, &statement));
        dk_options_free(options);
    }
}

int main(void) {
    const struct CMUnitTest tests[] = {
        cmocka_unit_test(quotes_come_from_configfs),
        cmocka_unit_test(a_client_refuses_weaker_settings),
    };
    return cmocka_run_group_tests(tests, NULL, NULL);
}
