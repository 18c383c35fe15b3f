#include "scheme/lattice/columns.h"

#include <string.h>

static bool are_alike(const dk_tally *tally, const dk_column *a, const dk_column *b) {
    return a->entries == b->entries &&
           (!a->entries || memcmp(tally->slots + a->first_entry, tally->slots + b->first_entry,
                                  a->entries * sizeof *tally->slots) == 0);
}

void dk_sort_columns(const dk_tally *tally, size_t phases, bool alone, dk_column *columns) {
    const uint32_t *first_entry = tally->first_entry;
    const size_t period = first_entry ? tally->period : 1;
    dk_column *kind = columns, *next = columns;
    for (size_t start = 0; start < period; start++)
        for (size_t x = start; x < tally->pixels; x += period, next++) {
            *next = (dk_column){.x = (uint32_t)x,
                                .cell = (uint32_t)(x / phases),
                                .phase = (uint32_t)(x % phases),
                                .first_entry = first_entry ? first_entry[x] : 0,
                                .entries = first_entry ? first_entry[x + 1] - first_entry[x] : 0};
            if (alone || !are_alike(tally, kind, next))
                kind = next;
            kind->kind_end = (uint32_t)(next + 1 - columns);
        }
}
