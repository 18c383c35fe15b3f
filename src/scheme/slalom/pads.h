/* Slalom's one-time pads for one layer: r is kept as a key, and W r sealed in the vault. Safe from
 * several threads. */
#ifndef DK_SCHEME_SLALOM_PADS_H
#define DK_SCHEME_SLALOM_PADS_H

#include "base/conv.h"
#include "scheme/noise.h"
#include "scheme/vault.h"

typedef struct dk_pads dk_pads;

typedef struct dk_pad {
    dk_secret_key key; /* r is the residues of this key's stream */
    dk_ticket product;
} dk_pad;

DK_MUST_USE dk_status dk_pads_new(const dk_conv *conv, const int16_t *weights, dk_vault *vault,
                                  dk_pads **pads);
void dk_pads_free(dk_pads *pads);

/* Makes pads until `count` are in stock. */
DK_MUST_USE dk_status dk_pads_stock(dk_pads *pads, size_t count);

/* Removes one pad from the stock for good, making it first if there is none. */
DK_MUST_USE dk_status dk_pads_take(dk_pads *pads, dk_pad *pad);
DK_MUST_USE dk_status dk_pads_read_product(dk_pads *pads, const dk_pad *pad, uint32_t *product);
/* Wipes a taken pad, used or not. */
void dk_pads_spend(dk_pads *pads, dk_pad *pad);

/* The CPU time that making pads has taken. */
double dk_pads_seconds(dk_pads *pads);

#endif
