/* An opened ONNX model: the file's own messages, and the nodes that its outputs need. */
#ifndef DK_MODEL_MODEL_H
#define DK_MODEL_MODEL_H

#include <stdbool.h>

#include <onnx.pb-c.h>

#include "base/file.h"
#include "model/arena.h"

#define DK_NO_SYMBOL (-1)
#define DK_MAX_NODES 200000
/* A lean model leaves tensors from this size up in their files. */
#define DK_LEAST_MAPPED_BYTES ((size_t)64 << 10)

enum { DK_FIRST_OUTPUT = 1, DK_LATER_OUTPUTS = 2 };

/* The main graph, which is scope 0, or a branch of an If. */
typedef struct dk_scope {
    const Onnx__GraphProto *graph;
    int parent;
    const Onnx__NodeProto *owner;
    size_t owner_index; /* as a symbol's `producer_index` */
    int condition;      /* a symbol, once the If is scheduled */
    bool taken_if;
} dk_scope;

/* A named tensor. Just one of the three pointers is set. */
typedef struct dk_symbol {
    const char *name;
    int scope;
    Onnx__TensorProto *initializer;
    const Onnx__ValueInfoProto *input;
    const Onnx__NodeProto *producer;
    size_t producer_index; /* among the nodes of all scopes, in their order */
    unsigned needed_by;    /* the bits above */
    bool is_setting;       /* an input that a shape, weight or other parameter is computed from */
} dk_symbol;

/* A node with its names resolved. An operand that was left out is DK_NO_SYMBOL. The operands of an
 * If are its condition, the results of its then-branch, and those of its else-branch. */
typedef struct dk_resolved_node {
    const Onnx__NodeProto *node;
    const struct dk_operator *definition; /* NULL for an operator that we lack */
    int *inputs, *outputs;
    int scope;
} dk_resolved_node;

typedef struct dk_ports {
    dk_port *list;
    int *symbols;
    size_t count;
} dk_ports;

struct dk_model {
    dk_arena arena; /* owns everything below */
    const char *path;
    Onnx__ModelProto *proto; /* keeps unknown fields; external data has been moved into it */
    int64_t opset;
    dk_scope *scopes; /* each after its parent */
    int scope_count;
    dk_symbol *symbols; /* sorted by name, and then by scope */
    int symbol_count;
    dk_resolved_node *calls;        /* in running order */
    int call_count, all_call_count; /* for the first output, and for all */
    dk_ports inputs, outputs;
    const char *later_outputs_refusal; /* why only the first can be computed, or NULL */
    /* For runs on samples: symbols. Without an input, `input` is the output. */
    int input, output;
    int64_t batch; /* the declared length of the input's first axis, or -1 */
    dk_shape sample;
    bool lean;
    bool unbatched;        /* named tensors are taken whole, never split into samples */
    dk_mapped_file *files; /* that a lean model's weights point into */
    size_t file_count, file_capacity;
    const struct dk_weight_store *stores; /* a list, which must outlive it */
};

/* The stages of dk_model_open, in order. */
DK_MUST_USE dk_status dk_model_parse(dk_model *model, const uint8_t *bytes, size_t size);
DK_MUST_USE dk_status dk_model_inline_functions(dk_model *model);
DK_MUST_USE dk_status dk_model_schedule(dk_model *model);
DK_MUST_USE dk_status dk_model_read_ports(dk_model *model);
DK_MUST_USE dk_status dk_model_check_operators(dk_model *model);
DK_MUST_USE dk_status dk_model_load_external_data(dk_model *model);
/* The stages between the first and the last, for a model whose `proto` is set. */
DK_MUST_USE dk_status dk_model_analyse(dk_model *model);

/* Unpacks a message into the model's arena. `*message` is NULL if the bytes are not one. */
DK_MUST_USE dk_status dk_model_unpack(dk_model *model, const ProtobufCMessageDescriptor *kind,
                                      const uint8_t *bytes, size_t size, void *message);

/* Makes a failure in a later output harmless to the first: it is reported only to callers that ask
 * for all outputs. DK_ERR_SYSTEM is returned at once. */
DK_MUST_USE dk_status dk_model_give_up_later_outputs(dk_model *model, dk_status status);
/* In memory and in mapped files. */
size_t dk_model_bytes(const dk_model *model);
/* In the main graph. */
int dk_model_find_symbol(const dk_model *model, const char *name);
DK_MUST_USE dk_status dk_model_require_samples(const dk_model *model);

/* For lean models: the first stage, and a last one that copies in all but products' weights. */
DK_MUST_USE dk_status dk_model_parse_lean(dk_model *model, const uint8_t *bytes, size_t size);
DK_MUST_USE dk_status dk_model_fetch_operands(dk_model *model);
/* Takes the mapping over. */
DK_MUST_USE dk_status dk_model_keep_file(dk_model *model, dk_mapped_file *file);
/* Whether `data` lies in a mapped file, and so may be unaligned. */
bool dk_model_maps(const dk_model *model, const void *data);

/* dk_model_open for bytes in memory, which it copies. Such a model can have no external data. */
DK_MUST_USE dk_status dk_model_from_bytes(const uint8_t *bytes, size_t size, dk_model **model);

/* protobuf-c leaves an absent string NULL. */
static inline const char *dk_onnx_text(const char *text) {
    return text ? text : "";
}

/* Its type is 0 if it is not a tensor. */
dk_port dk_onnx_port(const Onnx__ValueInfoProto *info);
bool dk_onnx_is_standard_domain(const char *domain);
bool dk_onnx_is_real_type(int64_t data_type);
/* NULL if it has none of that name. */
Onnx__AttributeProto *dk_onnx_attribute(const Onnx__NodeProto *node, const char *name);
/* A node's name, or else that of its first output. */
const char *dk_onnx_node_name(const Onnx__NodeProto *node);

#endif
