/* The rarer functions of single elements, shared by constant folding and the executor. */
#ifndef DK_OPS_FORMULA_H
#define DK_OPS_FORMULA_H

#include <math.h>
#include <stdbool.h>
#include <stdint.h>

typedef enum dk_formula {
    DK_FORMULA_SELECT, /* a ? b : c */
    DK_FORMULA_QUOTIENT,
    DK_FORMULA_REMAINDER, /* with the sign of a */
    DK_FORMULA_MODULO,    /* with the sign of b */
    DK_FORMULA_FLOOR,
    DK_FORMULA_CEIL,
    DK_FORMULA_ROUND,
    DK_FORMULA_QUANTISE, /* a / b in float, rounded, plus c */
    DK_FORMULA_SIGN,
    DK_FORMULA_SIN,
    DK_FORMULA_COS,
    /* The rest yield booleans. */
    DK_FORMULA_EQUAL,
    DK_FORMULA_LESS,
    DK_FORMULA_LESS_OR_EQUAL,
    DK_FORMULA_GREATER,
    DK_FORMULA_GREATER_OR_EQUAL,
    DK_FORMULA_AND,
    DK_FORMULA_OR,
    DK_FORMULA_XOR,
    DK_FORMULA_NOT,
    DK_FORMULA_NONZERO,
    DK_FORMULA_IS_NAN
} dk_formula;

static inline double dk_modulo(double a, double b) {
    const double remainder = fmod(a, b);
    return remainder == 0 ? copysign(0, b) : (remainder < 0) != (b < 0) ? remainder + b : remainder;
}

static inline double dk_formula_apply(dk_formula formula, double a, double b, double c) {
    switch (formula) {
    case DK_FORMULA_SELECT:
        return a != 0 ? b : c;
    case DK_FORMULA_QUOTIENT:
        return trunc(a / b);
    case DK_FORMULA_REMAINDER:
        return fmod(a, b);
    case DK_FORMULA_MODULO:
        return dk_modulo(a, b);
    case DK_FORMULA_FLOOR:
        return floor(a);
    case DK_FORMULA_CEIL:
        return ceil(a);
    case DK_FORMULA_ROUND:
        return nearbyint(a);
    case DK_FORMULA_QUANTISE:
        return nearbyintf((float)a / (float)b) + c;
    case DK_FORMULA_SIGN:
        return a > 0 ? 1 : a < 0 ? -1 : a;
    case DK_FORMULA_SIN:
        return sin(a);
    case DK_FORMULA_COS:
        return cos(a);
    case DK_FORMULA_EQUAL:
        return a == b;
    case DK_FORMULA_LESS:
        return a < b;
    case DK_FORMULA_LESS_OR_EQUAL:
        return a <= b;
    case DK_FORMULA_GREATER:
        return a > b;
    case DK_FORMULA_GREATER_OR_EQUAL:
        return a >= b;
    case DK_FORMULA_AND:
        return a != 0 && b != 0;
    case DK_FORMULA_OR:
        return a != 0 || b != 0;
    case DK_FORMULA_XOR:
        return (a != 0) != (b != 0);
    case DK_FORMULA_NOT:
        return a == 0;
    case DK_FORMULA_NONZERO:
        return a != 0;
    case DK_FORMULA_IS_NAN:
        break;
    }
    return isnan(a) != 0;
}

/* Doubles cannot tell large integers apart. False on overflow or division by zero. */
static inline bool dk_formula_of_integers(dk_formula formula, const int64_t *at, int64_t *result) {
    const int64_t a = at[0], b = at[1];
    if (formula == DK_FORMULA_SELECT) {
        *result = a ? b : at[2];
    } else if (formula == DK_FORMULA_REMAINDER || formula == DK_FORMULA_MODULO) {
        if (b == 0)
            return false;
        *result = b == -1 ? 0 : a % b;
        if (formula == DK_FORMULA_MODULO && *result != 0 && (*result < 0) != (b < 0))
            *result += b;
    } else if (formula >= DK_FORMULA_EQUAL && formula <= DK_FORMULA_GREATER_OR_EQUAL) {
        *result = (int64_t)dk_formula_apply(formula, (a > b) - (a < b), 0, 0);
    } else {
        const double real = dk_formula_apply(formula, (double)a, (double)b, 0);
        *result = fabs(real) <= 0x1p53 ? (int64_t)real : 0;
        return fabs(real) <= 0x1p53;
    }
    return true;
}

#endif
