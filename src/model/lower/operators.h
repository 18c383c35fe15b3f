/* The table of ONNX operators. Each family's file holds its rows, and ends them with a NULL name.
 */
#ifndef DK_MODEL_LOWER_OPERATORS_H
#define DK_MODEL_LOWER_OPERATORS_H

#include "model/model.h"

typedef struct dk_lowering dk_lowering;

/* Which inputs may be computed from the model's input. The others must be constants. */
typedef enum dk_data_rule {
    DK_DATA_FIRST,
    DK_DATA_ANYWHERE,
    DK_DATA_OPTIONALS, /* anywhere, and the inputs after the required ones may be left out */
    DK_DATA_BUT_SECOND,
    DK_DATA_BRANCHES, /* anywhere but the condition; the other inputs are the branches' results */
    DK_DATA_NOWHERE,
    DK_DATA_FIRST_VALUES, /* any, but only the values of the first are read */
    DK_DATA_SHAPE_ONLY    /* any, and the result is a constant */
} dk_data_rule;

typedef struct dk_operator {
    const char *name;
    dk_status (*lower)(dk_lowering *lowering);
    int required_inputs;
    dk_data_rule takes;
    int variant; /* tells apart operators that share a function */
} dk_operator;

extern const dk_operator dk_activation_operators[], dk_arithmetic_operators[],
    dk_attention_operators[], dk_casting_operators[], dk_constant_operators[],
    dk_convolution_operators[], dk_gathering_operators[], dk_joining_operators[],
    dk_linear_operators[], dk_logic_operators[], dk_normalising_operators[], dk_pooling_operators[],
    dk_reducing_operators[], dk_reshaping_operators[], dk_resizing_operators[],
    dk_slicing_operators[], dk_branching_operators[], dk_einsum_operators[],
    dk_quantising_operators[], dk_scattering_operators[];

/* A GatherND whose indices are joined from its second and third inputs. */
extern const dk_operator dk_gather_pairs_operator;

typedef struct dk_operator_family {
    const char *title;
    const dk_operator *operators;
} dk_operator_family;

/* Ends with a NULL title. The table in docs/models.md is made from this. */
extern const dk_operator_family dk_operator_families[];

/* What an operator does with integer data. */
typedef enum dk_integer_rule {
    DK_INTEGERS_REFUSED,
    DK_INTEGERS_KEPT,    /* results have the first operand's type, and cannot leave its range */
    DK_INTEGERS_CHECKED, /* the same type, but they can */
    DK_INTEGERS_OWN      /* its function sets the type */
} dk_integer_rule;

dk_integer_rule dk_integer_rule_of(const dk_operator *definition);

/* NULL if we lack it. */
const dk_operator *dk_operator_find(const Onnx__NodeProto *node);

#endif
