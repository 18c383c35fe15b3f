/* Attestation, for both ends. docs/serving.md gives the formats.
 *
 * A *statement* is JSON that says what a trusted side runs and which keys it holds. *Evidence* is a
 * statement with a client's nonce in it, and a hardware quote over its hash. */
#ifndef DK_SERVE_ATTEST_H
#define DK_SERVE_ATTEST_H

#include <jansson.h>
#include <limits.h>
#include <stdbool.h>

#include "base/status.h"

#define DK_EVIDENCE_VERSION 1
#define DK_REPORT_DATA_BYTES 64
#define DK_MAX_QUOTE_BYTES (32 << 10)

/* 32 bytes in lower-case hex: a SHA-256 or a nonce. */
typedef struct dk_hex32 {
    char text[65];
} dk_hex32;

/* Writes 2 * count digits and a NUL. */
void dk_hex_write(const uint8_t *bytes, size_t count, char *text);
/* Takes either case; fails with DK_ERR_USAGE. */
DK_MUST_USE dk_status dk_hex32_parse(const char *text, dk_hex32 *value);

/* ---- Quotes ---- */

typedef enum dk_quoter { DK_QUOTER_NONE, DK_QUOTER_GRAMINE, DK_QUOTER_TSM } dk_quoter;

typedef struct dk_quote_source {
    dk_quoter quoter;
    char folder[PATH_MAX];
} dk_quote_source;

typedef struct dk_quote {
    const char *tee; /* "sgx" or "tdx" */
    size_t size;
    uint8_t bytes[DK_MAX_QUOTE_BYTES];
} dk_quote;

/* `where` is Gramine's attestation folder, configfs-tsm's report folder, or "none". With NULL it
 * looks in the usual places, and finding neither is no failure. */
DK_MUST_USE dk_status dk_quote_source_find(const char *where, dk_quote_source *source);

/* Safe from several threads, which take turns; fails when its turn is seconds away. */
DK_MUST_USE dk_status dk_quote_fetch(const dk_quote_source *source,
                                     const uint8_t report_data[DK_REPORT_DATA_BYTES],
                                     dk_quote *quote);

/* ---- The trusted side ---- */

/* The SHA-256 of the model as it was loaded, external data included. */
DK_MUST_USE dk_status dk_model_hash(const dk_model *model, dk_hex32 *hash);

typedef struct dk_claims {
    const char *model_name;
    dk_hex32 model_hash;
    const char *tls_key; /* as a pin; NULL when there is none */
} dk_claims;

struct dk_worker_list;
struct dk_pool;

/* `pool` is NULL when nothing is offloaded. */
DK_MUST_USE dk_status dk_statement_make(const dk_claims *claims, const dk_options *options,
                                        const struct dk_worker_list *worker_list,
                                        const struct dk_pool *pool, json_t **statement);

void dk_report_data(const char *statement, uint8_t report_data[DK_REPORT_DATA_BYTES]);

/* Give it a source of quotes only if every key in the statement was made in this process. */
DK_MUST_USE dk_status dk_evidence_make(const dk_quote_source *source, const json_t *statement,
                                       const dk_hex32 *nonce, json_t **evidence);

/* ---- The client ---- */

typedef struct dk_expectations {
    /* MRENCLAVE, or MRTD,RTMR0,RTMR1,RTMR2,RTMR3. NULL only when the evidence came over a
     * connection to a pinned key; then no quote is read, and nothing counts as attested. */
    const char *measurement;
    const char *collateral;    /* a JSON file, or a PCCS's https URL */
    const char *accept_status; /* TCB statuses besides UpToDate, with commas; or NULL */
    dk_hex32 model_hash;       /* may be empty when there is no measurement */
    const dk_options *options; /* the weakest settings to accept, and the workers' keys to trust */
} dk_expectations;

DK_MUST_USE dk_status dk_nonce_make(dk_hex32 *nonce);

/* Whether a quote, in hex, has the expected measurement and is over `statement`. */
DK_MUST_USE dk_status dk_quote_check(const char *quote, const char *statement,
                                     const dk_expectations *expected);

/* Gives the statement if everything passes, and otherwise fails with DK_ERR_PRIVACY. Quotes go to
 * the Python module darknight.attest, run by $DARKNIGHT_PYTHON or python3. */
DK_MUST_USE dk_status dk_evidence_check(const json_t *evidence, const dk_hex32 *nonce,
                                        const dk_expectations *expected, json_t **statement);

#endif
