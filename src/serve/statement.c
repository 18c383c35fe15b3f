/* The rules that a server's statement must meet, for the command line and for Python alike. */
#include <string.h>
#include <strings.h>

#include "base/text.h"
#include "offload/options.h"
#include "serve/attest.h"
#include "wire/identity.h"

#define refuse(...) dk_fail(DK_ERR_PRIVACY, __VA_ARGS__)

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

    found->policy.isolate =
        json_is_true(json_object_get(json_object_get(statement, "privacy"), "isolate"));
    found->policy.verify = (dk_verify)verify_index;
    found->policy.collusion = (size_t)collusion;
    return DK_OK;
}

static bool is_trusted(const char *key, const dk_expected_server *expected,
                       const dk_identity *files) {
    for (size_t i = 0;; i++) {
        const char *known = files                   ? dk_identity_trusted(files, i)
                            : expected->worker_keys ? expected->worker_keys[i]
                                                    : NULL;
        if (!known || strcmp(key, known) == 0)
            return known;
    }
}

static dk_status check_worker_keys(const json_t *keys, const dk_expected_server *expected,
                                   const dk_options *options) {
    dk_identity *files = NULL;
    if (!expected->worker_keys &&
        dk_identity_load_trusted((const char *const *)options->trust.items, options->trust.count,
                                 &files) != DK_OK)
        return dk_fail_in(DK_ERR_PRIVACY, "the server's workers cannot be checked");
    dk_status status = DK_OK;
    for (size_t i = 0; status == DK_OK && i < json_array_size(keys); i++) {
        const char *key = json_string_value(json_array_get(keys, i));
        if (!key || !is_trusted(key, expected, files))
            status = refuse("the server accepts the unknown worker %.80s; if you know that it "
                            "does not collude, give %s",
                            key ? key : "?",
                            files ? "its .pub file to --trust" : "that to --worker-key");
    }
    dk_identity_free(files);
    return status;
}

/* A hostile host could run every worker itself, so it matters whose they are. */
static dk_status check_workers(const settings *found, const dk_expected_server *expected,
                               const dk_options *options) {
    const bool named =
        expected->worker_keys ? expected->worker_keys[0] != NULL : options->trust.count > 0;
    if (!found->policy.scheme->mixes || !(expected->attested || named))
        return DK_OK;
    if (found->locals && !options->policy.accept_leak)
        return refuse("the server starts workers of its own, so its host may see every share; "
                      "--accept-leak goes on anyway");
    if (json_array_size(found->keys) == 0 || (options->policy.accept_leak && !named))
        return DK_OK;
    return check_worker_keys(found->keys, expected, options);
}

static dk_status check_settings(json_t *statement, const dk_expected_server *expected,
                                const dk_options *options) {
    settings found = {0};
    DK_TRY(read_settings(statement, &found));
    const dk_policy *theirs = &found.policy, *ours = &options->policy;
    if ((!found.is_private || found.records) && !ours->accept_leak)
        return refuse("the server %s; --accept-leak goes on anyway",
                      found.records ? "records every share" : "shows its workers the inputs");
    /* Without a TLS key it is one run on sealed data, which has no other clients. */
    if (theirs->scheme->shares_secrets && !theirs->isolate &&
        json_is_string(json_object_get(statement, "tls_key")))
        return refuse("the server lets the requests of different clients share a secret");
    /* Whoever asks for a scheme that withstands any collusion must not get one that does not. */
    if (theirs->scheme->strength < ours->scheme->strength ||
        (theirs->scheme->mixes && ours->scheme->shares_secrets))
        return refuse("the server's scheme is weaker than %s; --scheme %s accepts it",
                      ours->scheme->name, theirs->scheme->name);
    if (dk_scheme_offloads(theirs->scheme) && theirs->verify > ours->verify)
        return refuse("the server's check is weaker than %s; --verify %s accepts it",
                      dk_verify_names[ours->verify], dk_verify_names[theirs->verify]);
    if (theirs->scheme->mixes && theirs->collusion < ours->collusion)
        return refuse("the server withstands only --collusion %zu", theirs->collusion);
    if (dk_policy_is_noisy(theirs) && theirs->sigma < ours->sigma)
        return refuse("the server's noise is only --sigma %g", theirs->sigma);
    return check_workers(&found, expected, options);
}

dk_status dk_statement_check(const char *statement, const dk_expected_server *expected,
                             const dk_options *weakest) {
    if (!statement || !expected || !expected->nonce || !weakest)
        return dk_fail(DK_ERR_USAGE, "dk_statement_check needs a statement, a nonce and options");
    json_auto_t *claims = json_loads(statement, JSON_REJECT_DUPLICATES, NULL);
    const char *nonce = NULL, *model = NULL;
    int version = 0;
    if (json_unpack(claims, "{si ss s{ss}}", "version", &version, "nonce", &nonce, "model",
                    "sha256", &model) != 0 ||
        version != DK_EVIDENCE_VERSION)
        return refuse("the server's statement is unreadable; update darknight");
    if (strcmp(nonce, expected->nonce) != 0)
        return refuse("the server's evidence answers another nonce, so it may be a replay");
    const char *tls_key = json_string_value(json_object_get(claims, "tls_key"));
    if (expected->tls_key && (!tls_key || strcmp(tls_key, expected->tls_key) != 0))
        return refuse("the server's evidence is for another TLS key");
    if (expected->model_hash && strcasecmp(model, expected->model_hash) != 0)
        return refuse("the server runs another model: its hash is %.64s, not %s", model,
                      expected->model_hash);
    return check_settings(claims, expected, weakest);
}
