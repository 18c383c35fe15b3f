/* A client's judgement of evidence. python/darknight/attest.py applies the same rules. */
#include <errno.h>
#include <fcntl.h>
#include <spawn.h>
#include <string.h>
#include <sys/wait.h>
#include <unistd.h>

#include "base/memory.h"
#include "base/text.h"
#include "offload/options.h"
#include "serve/attest.h"
#include "wire/identity.h"

#define VERIFIED "verified: "
#define refuse(...) dk_fail(DK_ERR_PRIVACY, __VA_ARGS__)

/* Keeps the last line of what the program prints. */
static void read_last_line(int fd, char *line, size_t capacity) {
    size_t length = 0;
    bool ended = false;
    for (char next; TEMP_FAILURE_RETRY(read(fd, &next, 1)) == 1; ended = next == '\n') {
        length = ended && next != '\n' ? 0 : length;
        if (next != '\n' && length + 1 < capacity)
            line[length++] = next;
    }
    line[length] = '\0';
}

static dk_status run_verifier(const char *const *words, char *line, size_t capacity, bool *passed) {
    int ends[2];
    if (pipe2(ends, O_CLOEXEC) != 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot start the verifier");
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDOUT_FILENO);
    posix_spawn_file_actions_adddup2(&actions, ends[1], STDERR_FILENO);
    pid_t child = 0;
    const int error = posix_spawnp(&child, words[0], &actions, NULL, (char *const *)words, environ);
    posix_spawn_file_actions_destroy(&actions);
    close(ends[1]);
    read_last_line(ends[0], line, capacity);
    close(ends[0]);
    errno = error;
    if (error)
        return dk_fail_errno(DK_ERR_PRIVACY, "cannot run %s to verify the quote", words[0]);
    int result = 0;
    *passed = TEMP_FAILURE_RETRY(waitpid(child, &result, 0)) == child && result == 0;
    return DK_OK;
}

dk_status dk_quote_check(const char *quote, const char *statement,
                         const dk_expectations *expected) {
    if (!quote)
        return refuse("the server has no TEE, so it cannot attest; if you trust its operator, give "
                      "its key to --pin instead of --measurement");
    if (strlen(quote) > 2 * DK_MAX_QUOTE_BYTES || quote[strspn(quote, "0123456789abcdef")])
        return refuse("the server's quote is damaged");
    uint8_t report_data[DK_REPORT_DATA_BYTES];
    char bound[2 * DK_REPORT_DATA_BYTES + 1];
    dk_report_data(statement, report_data);
    dk_hex_write(report_data, sizeof report_data, bound);
    const char *python = getenv("DARKNIGHT_PYTHON");
    /* -P, so that a module in the current folder cannot stand in for the verifier. */
    const char *const words[] = {python && *python ? python : "python3",
                                 "-P",
                                 "-m",
                                 "darknight.attest",
                                 "quote",
                                 quote,
                                 bound,
                                 "--measurement",
                                 expected->measurement,
                                 "--collateral",
                                 expected->collateral,
                                 "--accept-status",
                                 expected->accept_status ? expected->accept_status : "",
                                 NULL};
    char line[1024];
    bool passed = false;
    DK_TRY(run_verifier(words, line, sizeof line, &passed));
    if (passed && strncmp(line, VERIFIED, strlen(VERIFIED)) == 0) {
        dk_notify(expected->options, "attested: %s", line + strlen(VERIFIED));
        return DK_OK;
    }
    if (strstr(line, "No module named"))
        return refuse("%s cannot verify quotes (%s); install the Python packages darknight and "
                      "dcap-qvl, or set DARKNIGHT_PYTHON",
                      words[0], line);
    return refuse("the server's quote did not pass: %s", line);
}

typedef struct settings {
    dk_policy policy;
    int is_private, records, locals;
    json_t *keys;
} settings;

static dk_status read_settings(json_t *statement, settings *found) {
    const char *scheme = NULL, *verify = NULL;
    int verify_index = 0, collusion = 0;
    if (json_unpack(statement, "{s{ss ss si sF sb sb} s{si so}}", "privacy", "scheme", &scheme,
                    "verify", &verify, "collusion", &collusion, "sigma", &found->policy.sigma,
                    "private", &found->is_private, "records_shares", &found->records, "workers",
                    "local", &found->locals, "keys", &found->keys) != 0 ||
        !json_is_array(found->keys) || collusion < 0 ||
        dk_scheme_find(scheme, &found->policy.scheme) != DK_OK ||
        dk_parse_choice(verify, dk_verify_names, &verify_index) != DK_OK)
        return refuse("the server's privacy settings are unreadable; update darknight");

    found->policy.verify = (dk_verify)verify_index;
    found->policy.collusion = (size_t)collusion;
    return DK_OK;
}

static dk_status check_worker_keys(const json_t *keys, const dk_options *options) {
    dk_identity *known = NULL;
    if (dk_identity_load_trusted((const char *const *)options->trust.items, options->trust.count,
                                 &known) != DK_OK)
        return dk_fail_in(DK_ERR_PRIVACY, "the server's workers cannot be checked");
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < json_array_size(keys); i++) {
        const char *key = json_string_value(json_array_get(keys, i));
        bool trusted = false;
        for (size_t j = 0; key && dk_identity_trusted(known, j); j++)
            trusted |= strcmp(key, dk_identity_trusted(known, j)) == 0;
        if (!trusted)
            status = refuse("the server accepts a worker with the key %.80s; if you know that it "
                            "does not collude, give its .pub file to --trust",
                            key ? key : "?");
    }
    dk_identity_free(known);
    return status;
}

/* A hostile host could run every worker itself, so it matters whose they are. */
static dk_status check_workers(const settings *found, const dk_expectations *expected) {
    const dk_options *options = expected->options;
    if (!found->policy.scheme->mixes || !(expected->measurement || options->trust.count))
        return DK_OK;
    if (found->locals && !options->policy.accept_leak)
        return refuse("the server starts workers of its own, so its host may see every share; "
                      "--accept-leak goes on anyway");
    if (json_array_size(found->keys) == 0 || (options->policy.accept_leak && !options->trust.count))
        return DK_OK;
    return check_worker_keys(found->keys, options);
}

static dk_status check_settings(json_t *statement, const dk_expectations *expected) {
    settings found = {0};
    DK_TRY(read_settings(statement, &found));
    const dk_policy *theirs = &found.policy, *ours = &expected->options->policy;
    if ((!found.is_private || found.records) && !ours->accept_leak)
        return refuse("the server %s; --accept-leak goes on anyway",
                      found.records ? "records every share" : "shows its workers the inputs");
    if (theirs->scheme->strength < ours->scheme->strength)
        return refuse("the server's scheme is weaker than %s; --scheme %s accepts it",
                      ours->scheme->name, theirs->scheme->name);
    if (dk_scheme_offloads(theirs->scheme) && theirs->verify > ours->verify)
        return refuse("the server's check is weaker than %s; --verify %s accepts it",
                      dk_verify_names[ours->verify], dk_verify_names[theirs->verify]);
    if (theirs->scheme->mixes && theirs->collusion < ours->collusion)
        return refuse("the server withstands only --collusion %zu", theirs->collusion);
    if (dk_policy_is_noisy(theirs) && theirs->sigma < ours->sigma)
        return refuse("the server's noise is only --sigma %g", theirs->sigma);
    return check_workers(&found, expected);
}

dk_status dk_evidence_check(const json_t *evidence, const dk_hex32 *nonce,
                            const dk_expectations *expected, json_t **statement) {
    *statement = NULL;
    if (expected->measurement && (!expected->collateral || !expected->model_hash.text[0]))
        return dk_fail(DK_ERR_USAGE, "attestation needs collateral and the model's hash");
    const char *text = json_string_value(json_object_get(evidence, "statement"));
    if (json_integer_value(json_object_get(evidence, "version")) != DK_EVIDENCE_VERSION || !text)
        return refuse("the server's evidence is not of version %d", DK_EVIDENCE_VERSION);
    if (expected->measurement)
        DK_TRY(
            dk_quote_check(json_string_value(json_object_get(evidence, "quote")), text, expected));

    json_auto_t *claims = json_loads(text, JSON_REJECT_DUPLICATES, NULL);
    const char *answered = NULL, *model = NULL;
    int version = 0;
    if (json_unpack(claims, "{si ss s{ss}}", "version", &version, "nonce", &answered, "model",
                    "sha256", &model) != 0 ||
        version != DK_EVIDENCE_VERSION)
        return refuse("the server's statement is unreadable; update darknight");
    if (strcmp(answered, nonce->text) != 0)
        return refuse("the server's evidence answers another nonce, so it may be a replay");
    if (expected->model_hash.text[0] && strcmp(model, expected->model_hash.text) != 0)
        return refuse("the server runs another model: its hash is %.64s, not %s", model,
                      expected->model_hash.text);
    DK_TRY(check_settings(claims, expected));
    *statement = json_incref(claims);
    return DK_OK;
}
