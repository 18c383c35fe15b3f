/* An offer is a trusted side's key for sealed data, with a hardware quote that binds it.
 *
 * The key outlives the process that made it, so an offer claims no model and no settings: only the
 * measurement says what else can ever use the key. It has no nonce, and shows the platform as it
 * was when the key was made.
 *
 * It is JSON with `version` (1), `tee`, and `sealing_key` and `quote` in hex. The quote's report
 * data is the SHA-512 of "darknight sealing key 1 " followed by the key in lower-case hex. */
#ifndef DK_SERVE_OFFER_H
#define DK_SERVE_OFFER_H

#include "seal/seal.h"
#include "serve/attest.h"

/* Makes a new key and its offer, or neither. `quotes` is as for dk_quote_source_find. */
DK_MUST_USE dk_status dk_offer_make(const char *quotes, const char *key_path,
                                    const char *offer_path);

/* Whether the file looks like an offer rather than a bare key. */
bool dk_is_offer(const char *path);

/* Gives the key only if the quote passes. Of `expected`, the model's hash is not used. */
DK_MUST_USE dk_status dk_offer_accept(const char *path, const dk_expectations *expected,
                                      dk_public_key *key);

#endif
