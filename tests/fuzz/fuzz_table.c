#include <math.h>
#include <stdlib.h>

#include "base/shape.h"
#include "data/table.h"

int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size);

/* The first byte picks the model's shape and the flags. */
int LLVMFuzzerTestOneInput(const uint8_t *bytes, size_t size) {
    static const dk_shape shapes[] = {{.rank = -1}, {1, {1}}, {1, {2}}, {2, {-1, 2}}};
    static const char *const lists[] = {NULL, NULL, "a,1", "2-3"};
    if (size == 0)
        return 0;
    const unsigned pick = bytes[0];
    const dk_table_request request = {
        .settings = {lists[pick >> 2 & 3], (dk_header_choice)((pick >> 4 & 3) % 3),
                     "\0\0.,"[pick >> 6]},
        .wanted = shapes[pick & 3],
    };
    dk_data_table table;
    if (dk_table_parse(bytes + 1, size - 1, "table", &request, &table) == DK_OK) {
        if (table.rows == 0 || !dk_shape_is_valid(&table.sample))
            abort();
        for (size_t i = 0; i < table.rows * dk_shape_elements(&table.sample); i++)
            if (!isfinite((float)table.values[i]))
                abort();
    }
    dk_table_free(&table);
    return 0;
}
