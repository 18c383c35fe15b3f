/* Einsum, as one matrix product for each operand after the first. Workers can compute a product
 * with a constant. */
#include <string.h>

#include "base/memory.h"
#include "model/lower/lowering.h"

/* The axes of an ellipsis have the first labels, so labels are in the order of an implicit result.
 */
#define LABELS (DK_MAX_RANK + 52)
#define MOST_OPERANDS 16

typedef uint64_t label_set;

typedef struct term {
    int labels[DK_MAX_RANK], count;
} term;

typedef struct factor {
    dk_tensor tensor; /* with an axis for each label, and none of length 1 */
    term axes;
} factor;

typedef struct equation {
    term inputs[MOST_OPERANDS], output;
    int64_t lengths[LABELS];
} equation;

static label_set set_of(const term *t) {
    label_set set = 0;
    for (int i = 0; i < t->count; i++)
        set |= (label_set)1 << t->labels[i];
    return set;
}

static int place_in(const term *t, int label) {
    int place = 0;
    while (place < t->count && t->labels[place] != label)
        place++;
    return place;
}

static bool append(term *t, int label) {
    if (t->count == DK_MAX_RANK)
        return false;
    t->labels[t->count++] = label;
    return true;
}

static int label_of(char letter) {
    return letter >= 'A' && letter <= 'Z'   ? DK_MAX_RANK + letter - 'A'
           : letter >= 'a' && letter <= 'z' ? DK_MAX_RANK + 26 + letter - 'a'
                                            : -1;
}

/* Reads up to the next character that is not of a term. An ellipsis stands for `hidden` axes. */
static bool read_term(const char **text, int hidden, term *t) {
    *t = (term){0};
    for (bool dotted = false;; ++*text) {
        if (!dotted && strncmp(*text, "...", 3) == 0) {
            dotted = true;
            *text += 2;
            for (int back = hidden; back > 0; back--)
                if (!append(t, DK_MAX_RANK - back))
                    return false;
        } else if (label_of(**text) >= 0) {
            if (!append(t, label_of(**text)))
                return false;
        } else if (**text != ' ') {
            return true;
        }
    }
}

static bool read_input(const char **text, const dk_shape *shape, term *t, int64_t *lengths) {
    const char *start = *text;
    if (!read_term(&start, 0, t) || !read_term(text, shape->rank - t->count, t) ||
        t->count != shape->rank)
        return false;
    for (int axis = 0; axis < shape->rank; axis++) {
        int64_t *length = &lengths[t->labels[axis]];
        if (shape->dims[axis] != shape->dims[place_in(t, t->labels[axis])] ||
            (*length > 1 && shape->dims[axis] > 1 && *length != shape->dims[axis]))
            return false;
        *length = DK_MAX(*length, shape->dims[axis]);
    }
    return true;
}

static bool read_equation(const dk_lowering *lowering, const char *text, equation *e) {
    int uses[LABELS] = {0}, hidden = 0;
    for (size_t i = 0; i < lowering->call->node->n_input; i++) {
        if ((i > 0 && *text++ != ',') ||
            !read_input(&text, &dk_operand(lowering, i)->shape, &e->inputs[i], e->lengths))
            return false;
        for (int axis = 0; axis < e->inputs[i].count; axis++)
            uses[e->inputs[i].labels[axis]]++;
    }
    for (int label = 0; label < DK_MAX_RANK; label++)
        hidden += uses[label] > 0;
    if (strncmp(text, "->", 2) == 0) {
        text += 2;
        bool sound = read_term(&text, hidden, &e->output) && !*text;
        for (int axis = 0; axis < e->output.count; axis++)
            sound &= uses[e->output.labels[axis]] &&
                     place_in(&e->output, e->output.labels[axis]) == axis;
        return sound;
    }
    for (int label = 0; label < LABELS; label++)
        if ((label < DK_MAX_RANK ? uses[label] > 0 : uses[label] == 1) &&
            !append(&e->output, label))
            return false;
    return !*text;
}

static dk_shape shape_of(const equation *e, const term *t) {
    dk_shape shape = {.rank = t->count};
    for (int axis = 0; axis < t->count; axis++)
        shape.dims[axis] = e->lengths[t->labels[axis]];
    return shape;
}

/* Appends the labels of `from` that are in `set`, and returns the product of their lengths. */
static int64_t append_some(const equation *e, const term *from, label_set set, term *to) {
    int64_t product = 1;
    for (int i = 0; i < from->count; i++)
        if (set >> from->labels[i] & 1 && append(to, from->labels[i]))
            product *= e->lengths[from->labels[i]];
    return product;
}

/* Drops axes of length 1, which is how they broadcast, and takes the diagonal of a repeated label.
 */
static dk_status take_factor(dk_lowering *lowering, const equation *e, size_t index, factor *f) {
    const dk_tensor *x = dk_operand(lowering, index);
    const term *given = &e->inputs[index];
    const dk_shape sample = dk_sample_shape(lowering, x);
    const dk_walk dense = dk_walk_dense(&sample);
    dk_walk diagonal = {0};
    unsigned repeated = 0;
    *f = (factor){.tensor.batch = x->batch};
    for (int axis = 0; axis < given->count; axis++) {
        if (x->shape.dims[axis] == 1)
            continue;
        const int label = given->labels[axis], place = place_in(&f->axes, label);
        if (place < f->axes.count)
            repeated |= 1U << axis | 1U << place_in(given, label);
        else
            append(&f->axes, label);
        diagonal.strides[place] += dense.strides[axis];
        f->tensor.batch.axis = axis == x->batch.axis ? place : f->tensor.batch.axis;
    }
    const dk_shape shape = shape_of(e, &f->axes);
    if (!repeated)
        return dk_reshape(lowering, x, &shape, &f->tensor);
    DK_TRY(dk_keep_samples_apart(lowering, x, repeated));
    int value = DK_NO_VALUE;
    DK_TRY(dk_store(lowering, x, DK_PLAIN_ORDER, &value));
    f->tensor.shape = shape;
    diagonal.shape = dk_sample_shape(lowering, &f->tensor);
    return dk_emit_read(lowering, value, &diagonal, DK_PLAIN_ORDER, &f->tensor);
}

static dk_status sum_others(dk_lowering *lowering, const equation *e, label_set kept, factor *f) {
    unsigned mask = 0;
    for (int axis = 0; axis < f->axes.count; axis++)
        mask |= (unsigned)!(kept >> f->axes.labels[axis] & 1) << axis;
    const factor whole = *f;
    DK_TRY(dk_lower_reduce(lowering, DK_REDUCE_SUM, &whole.tensor, mask, &f->tensor));
    f->axes.count = 0;
    append_some(e, &whole.axes, kept, &f->axes);
    const dk_shape shape = shape_of(e, &f->axes);
    return dk_reshape(lowering, &f->tensor, &shape, &f->tensor);
}

/* Puts the axes in the order of `axes`, and then sees them as `shape`. */
static dk_status arrange(dk_lowering *lowering, const factor *f, const term *axes, dk_shape shape,
                         dk_tensor *arranged) {
    dk_order order = DK_PLAIN_ORDER;
    for (int axis = 0; axis < axes->count; axis++)
        order.axes[axis] = place_in(&f->axes, axes->labels[axis]);
    DK_TRY(dk_transpose(lowering, &f->tensor, order, arranged));
    return dk_reshape(lowering, arranged, &shape, arranged);
}

static bool has_batch_in(const factor *f, label_set set) {
    return f->tensor.batch.axis != DK_NO_AXIS && set >> f->axes.labels[f->tensor.batch.axis] & 1;
}

/* Labels that both factors have are summed over, unless they are `kept`: those make groups. */
static dk_status multiply(dk_lowering *lowering, const equation *e, label_set kept, factor a,
                          factor b, factor *y) {
    DK_TRY(sum_others(lowering, e, kept | set_of(&b.axes), &a));
    DK_TRY(sum_others(lowering, e, kept | set_of(&a.axes), &b));
    const label_set both = set_of(&a.axes) & set_of(&b.axes), grouped = both & kept;
    const bool is_layer = b.tensor.data && !has_batch_in(&a, grouped);
    if (__builtin_popcountll((set_of(&a.axes) | set_of(&b.axes)) & kept) > DK_MAX_RANK)
        return dk_fail(DK_ERR_INPUT, "a partial result is past the limit of %d axes", DK_MAX_RANK);
    /* A layer takes [rows][groups][terms], and other products [groups][rows][terms]. */
    term left = {0}, right = {0};
    append_some(e, &a.axes, is_layer ? ~both : grouped, &left);
    append_some(e, &a.axes, is_layer ? grouped : ~both, &left);
    y->axes = left;
    const int64_t rows = append_some(e, &a.axes, ~both, &(term){0});
    const int64_t terms = append_some(e, &a.axes, both & ~kept, &left);
    const int64_t groups = append_some(e, &a.axes, grouped, &right);
    const int64_t columns = append_some(e, &b.axes, ~both, &right);
    append_some(e, &a.axes, both & ~kept, &right);
    append_some(e, &b.axes, ~both, &y->axes);
    dk_tensor x, w;
    if (is_layer) {
        DK_TRY(arrange(lowering, &a, &left, (dk_shape){2, {rows, groups * terms}}, &x));
        DK_TRY(arrange(lowering, &b, &right, (dk_shape){2, {groups * columns, terms}}, &w));
        DK_TRY(dk_lower_grouped_rows(lowering, &x, &w, groups, &y->tensor));
    } else {
        DK_TRY(arrange(lowering, &a, &left, (dk_shape){3, {groups, rows, terms}}, &x));
        DK_TRY(arrange(lowering, &b, &right, (dk_shape){3, {groups, columns, terms}}, &w));
        DK_TRY(dk_transpose(lowering, &w, (dk_order){{0, 2, 1}}, &w));
        DK_TRY(dk_lower_stacked_product(lowering, &x, &w, &y->tensor));
    }
    const dk_shape shape = shape_of(e, &y->axes);
    return dk_reshape(lowering, &y->tensor, &shape, &y->tensor);
}

static dk_status lower_einsum(dk_lowering *lowering) {
    lowering->inference_only = true;
    const size_t count = lowering->call->node->n_input;
    const Onnx__AttributeProto *given =
        dk_attribute(lowering, "equation", ONNX__ATTRIBUTE_PROTO__ATTRIBUTE_TYPE__STRING);
    char text[512] = "";
    if (!given || given->s.len >= sizeof text || count > MOST_OPERANDS)
        return dk_fail(DK_ERR_INPUT, "it needs an equation of up to %d operands", MOST_OPERANDS);
    if (given->s.len)
        memcpy(text, given->s.data, given->s.len);
    for (size_t i = 0; i < count; i++) {
        DK_TRY(dk_require_floats(dk_operand(lowering, i)));
        DK_TRY(dk_require_elements(dk_operand(lowering, i)));
    }
    equation e = {0};
    if (!read_equation(lowering, text, &e))
        return dk_fail(DK_ERR_INPUT, "its equation does not fit its operands");
    factor y, next;
    DK_TRY(take_factor(lowering, &e, 0, &y));
    for (size_t i = 1; i < count; i++) {
        label_set kept = set_of(&e.output);
        for (size_t later = i + 1; later < count; later++)
            kept |= set_of(&e.inputs[later]);
        DK_TRY(take_factor(lowering, &e, i, &next));
        DK_TRY(y.tensor.data ? multiply(lowering, &e, kept, next, y, &y)
                             : multiply(lowering, &e, kept, y, next, &y));
    }
    DK_TRY(sum_others(lowering, &e, set_of(&e.output), &y));
    term axes = {0};
    append_some(&e, &e.output, set_of(&y.axes), &axes);
    return arrange(lowering, &y, &axes, shape_of(&e, &e.output), dk_result(lowering, 0));
}

const dk_operator dk_einsum_operators[] = {
    {"Einsum", lower_einsum, 1, DK_DATA_ANYWHERE, 0},
    {0},
};
