#include "base/float32_loss.h"

#include <math.h>

#include "base/memory.h"
#include "base/shape.h"

#define ROWS_COMPARED 64
#define COLUMNS_COMPARED 32
#define NEIGHBOURS_COMPARED 256
#define TOLERANCE 5e-3
#define FLOAT64_NOISE 0x1p-50
#define CURE "subtract the offset or rescale in float64 first, in the data and in the model"

typedef struct tally {
    size_t pairs, differing, changed;
} tally;

static void compare(tally *t, double a, double b) {
    const double difference = a - b;
    t->pairs++;
    if (!(fabs(difference) > FLOAT64_NOISE * fabs(a)))
        return;
    t->differing++;
    t->changed += fabs((double)(float)a - (float)b - difference) > TOLERANCE * fabs(difference);
}

static bool mostly_changed(const tally *t) {
    return t->changed && 2 * t->changed >= t->differing;
}

/* Random values are sometimes close too, so a few changed pairs prove nothing. */
static bool conclusive(const tally *t) {
    return mostly_changed(t) && (t->changed >= 8 || (t->changed >= 3 && t->changed == t->pairs));
}

static double cell(const dk_number_table *table, size_t row, size_t column) {
    return dk_encoded_at(table->encoding, table->data,
                         table->column_major ? column * table->rows + row
                                             : row * table->columns + column);
}

static bool is_wide_real(dk_encoding encoding) {
    return encoding.bytes >= 8 && (!encoding.type || encoding.type == DK_TYPE_FLOAT64);
}

static bool loses_units(double value) {
    return fabs(value) > DK_LARGEST_WHOLE && isfinite(value) && (float)value != value;
}

static dk_status report_columns(void) {
    return dk_fail(DK_ERR_INPUT, "float32, in which models are computed, loses the differences "
                                 "between some values, so results may be wrong; " CURE);
}

dk_status dk_float32_check_columns(const dk_number_table *table) {
    if (!is_wide_real(table->encoding) || table->rows == 0)
        return DK_OK;
    const size_t rows = DK_MIN(table->rows, ROWS_COMPARED);
    /* Neighbours in a long smooth signal are close by nature, so compare ones further apart. */
    const size_t step = dk_divide_up(table->columns, NEIGHBOURS_COMPARED);
    double left[ROWS_COMPARED] = {0};
    size_t suspects = 0;
    for (size_t column = 0; column < table->columns; column++) {
        tally down = {0}, across = {0};
        double above = 0;
        for (size_t i = 0; i < rows; i++) {
            const double value = cell(table, i * table->rows / rows, column);
            if (i > 0)
                compare(&down, value, above);
            above = value;
            if (column % step != 0)
                continue;
            if (column > 0)
                compare(&across, value, left[i]);
            left[i] = value;
        }
        if (conclusive(&down) || conclusive(&across))
            return report_columns();
        /* A lone large value has nothing to be compared with. */
        suspects += mostly_changed(&down) || (rows == 1 && loses_units(above));
        suspects += mostly_changed(&across) ? step : 0;
    }
    return suspects * 64 > table->columns ? report_columns() : DK_OK;
}

static dk_status check_integers(const dk_number_table *table, size_t row) {
    for (size_t column = 0; column < table->columns; column++)
        if (loses_units(cell(table, row, column)))
            return dk_fail(DK_ERR_INPUT,
                           "float32, in which models are computed, rounds an integer past 2^24 in "
                           "sample %zu, so results may be wrong; " CURE,
                           row);
    return DK_OK;
}

dk_status dk_float32_check_row(const dk_number_table *table, size_t row) {
    if (table->encoding.bytes < 4 || table->encoding.type == DK_TYPE_FLOAT32)
        return DK_OK;
    if (!is_wide_real(table->encoding))
        return check_integers(table, row);
    const size_t gaps = table->columns ? table->columns - 1 : 0;
    const size_t pairs = DK_MIN(gaps, COLUMNS_COMPARED);
    tally within = {0};
    for (size_t i = 0; i < pairs; i++)
        compare(&within, cell(table, row, i * gaps / pairs),
                cell(table, row, (i + 1) * gaps / pairs));
    if (conclusive(&within))
        return dk_fail(DK_ERR_INPUT,
                       "float32, in which models are computed, loses the differences within "
                       "sample %zu, so results may be wrong; " CURE,
                       row);
    return DK_OK;
}

dk_status dk_float32_check_table(const dk_number_table *table) {
    DK_TRY(dk_float32_check_columns(table));
    for (size_t row = 0; row < table->rows; row++)
        DK_TRY(dk_float32_check_row(table, row));
    return DK_OK;
}

dk_status dk_tensor_check_float32(const dk_named_tensor *tensor) {
    if (!tensor || !dk_type_describe(tensor->type).bytes || !dk_shape_is_valid(&tensor->shape))
        return dk_fail(DK_ERR_USAGE,
                       "the tensor is missing, or has an unknown type or a bad shape");
    const size_t count = dk_shape_elements(&tensor->shape);
    if (count == 0)
        return DK_OK;
    if (!tensor->data)
        return dk_fail(DK_ERR_USAGE, "the tensor has no data");
    const size_t rows = tensor->shape.rank ? (size_t)tensor->shape.dims[0] : 1;
    return dk_float32_check_table(
        &(dk_number_table){tensor->data, dk_encoding_of(tensor->type), rows, count / rows, false});
}
