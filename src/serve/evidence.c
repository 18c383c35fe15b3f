/* What a trusted side says of itself. */
#include <ctype.h>
#include <openssl/evp.h>
#include <openssl/rand.h>
#include <string.h>

#include "base/memory.h"
#include "offload/pool.h"
#include "serve/attest.h"
#include "wire/identity.h"

static const char digits[] = "0123456789abcdef";

void dk_hex_write(const uint8_t *bytes, size_t count, char *text) {
    for (size_t i = 0; i < count; i++) {
        *text++ = digits[bytes[i] >> 4];
        *text++ = digits[bytes[i] & 15];
    }
    *text = '\0';
}

dk_status dk_hex32_parse(const char *text, dk_hex32 *value) {
    const size_t length = sizeof value->text - 1;
    if (!text || strspn(text, "0123456789abcdefABCDEF") != length || text[length])
        return dk_fail(DK_ERR_USAGE, "expected %zu hexadecimal digits", length);
    for (size_t i = 0; i <= length; i++)
        value->text[i] = (char)tolower((unsigned char)text[i]);
    return DK_OK;
}

dk_status dk_nonce_make(dk_hex32 *nonce) {
    uint8_t bytes[32];
    if (RAND_bytes(bytes, sizeof bytes) != 1)
        return dk_fail(DK_ERR_SYSTEM, "OpenSSL could not make a nonce");
    dk_hex_write(bytes, sizeof bytes, nonce->text);
    return DK_OK;
}

/* Every key that the pool would accept, since a worker that is absent now may join later. */
static json_t *describe_worker_keys(const dk_pool *pool) {
    const dk_identity *identity = pool ? dk_pool_identity(pool) : NULL;
    json_t *keys = json_array();
    for (size_t i = 0; identity && dk_identity_trusted(identity, i); i++) {
        if (json_array_append_new(keys, json_string(dk_identity_trusted(identity, i))) != 0) {
            json_decref(keys);
            return NULL;
        }
    }
    return keys;
}

dk_status dk_statement_make(const dk_claims *claims, const dk_options *options,
                            const dk_worker_list *worker_list, const dk_pool *pool,
                            json_t **statement) {
    const dk_policy policy =
        pool ? worker_list->policy : dk_policy_without_workers(&worker_list->policy);
    json_t *privacy = json_pack(
        "{ss ss ss sI sI sI sf sb sb}", "scheme", policy.scheme->name, "verify",
        dk_verify_names[policy.verify], "weights", policy.hidden_weights ? "hidden" : "public", "k",
        (json_int_t)policy.k, "collusion", (json_int_t)policy.collusion, "domains",
        (json_int_t)worker_list->domains, "sigma", policy.sigma, "private",
        !dk_policy_leaks(&policy, worker_list->domains), "records_shares", pool && options->record);
    if (policy.scheme->shares_secrets &&
        json_object_update_new(privacy, json_pack("{sb sb}", "isolate", policy.isolate, "one_owner",
                                                  policy.one_owner)) != 0) {
        json_decref(privacy);
        return dk_fail_memory();
    }
    *statement =
        json_pack("{si ss? sn s{ss ss} so s{sI so}}", "version", DK_EVIDENCE_VERSION, "tls_key",
                  claims->tls_key, "sealing_key", "model", "name", claims->model_name, "sha256",
                  claims->model_hash.text, "privacy", privacy, "workers", "local",
                  (json_int_t)(pool ? worker_list->locals : 0), "keys", describe_worker_keys(pool));
    return *statement ? DK_OK : dk_fail_memory();
}

void dk_report_data(const char *statement, uint8_t report_data[DK_REPORT_DATA_BYTES]) {
    /* Zeros are what an unrelated quote is likeliest to hold, so a failure must not leave them. */
    if (!EVP_Digest(statement, strlen(statement), report_data, NULL, EVP_sha512(), NULL))
        memset(report_data, 0xA5, DK_REPORT_DATA_BYTES);
}

static dk_status add_quote(const dk_quote_source *source, const char *statement, json_t *evidence) {
    DK_AUTO_FREE dk_quote *quote = dk_alloc(1, sizeof *quote);
    DK_AUTO_FREE char *text = dk_alloc(2 * DK_MAX_QUOTE_BYTES + 1, 1);
    if (!quote || !text)
        return dk_fail_memory();
    uint8_t report_data[DK_REPORT_DATA_BYTES];
    dk_report_data(statement, report_data);
    DK_TRY(dk_quote_fetch(source, report_data, quote));
    dk_hex_write(quote->bytes, quote->size, text);
    json_t *more = json_pack("{ss ss}", "tee", quote->tee, "quote", text);
    return json_object_update_new(evidence, more) == 0 ? DK_OK : dk_fail_memory();
}

dk_status dk_evidence_make(const dk_quote_source *source, const json_t *statement,
                           const dk_hex32 *nonce, json_t **evidence) {
    *evidence = NULL;
    json_auto_t *fresh = json_deep_copy(statement);
    if (json_object_set_new(fresh, "nonce", json_string(nonce->text)) != 0)
        return dk_fail_memory();
    char *text = json_dumps(fresh, JSON_COMPACT | JSON_ENSURE_ASCII);
    json_auto_t *made = json_pack("{si ss ss sn}", "version", DK_EVIDENCE_VERSION, "tee", "none",
                                  "statement", text, "quote");
    dk_status status = made && text ? DK_OK : dk_fail_memory();
    if (status == DK_OK && source->quoter != DK_QUOTER_NONE)
        status = add_quote(source, text, made);
    free(text);
    if (status == DK_OK)
        *evidence = json_incref(made);
    return status;
}
