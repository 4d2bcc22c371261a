/* The TensorFlow operation `KerasTtrnnPass`, which runs a pass on its tensors with no copy.

   It uses TensorFlow's stable C interface. Those headers do not compile as C, so the functions are
   declared here. */
#define _GNU_SOURCE
#include <dlfcn.h>
#include <stddef.h>

#include "array.h"
#include "blocks.h"
#include "framework.h"

typedef struct opaque Status, Tensor, Context, Builder, Shapes;
enum { FLOAT = 1, INVALID_ARGUMENT = 3 };
enum { RECORD_RANK = 4 }; /* No other result has so many axes. */

Status *TF_NewStatus(void);
void TF_DeleteStatus(Status *);
int TF_GetCode(const Status *);
void TF_SetStatus(Status *, int code, const char *message);
void *TF_TensorData(const Tensor *);
int64_t TF_TensorElementCount(const Tensor *);
int64_t TF_Dim(const Tensor *, int axis);
void TF_DeleteTensor(Tensor *);
int TF_NumInputs(Context *);
int TF_NumOutputs(Context *);
void TF_GetInput(Context *, int index, Tensor **, Status *);
Tensor *TF_AllocateOutput(Context *, int index, int type, const int64_t *shape, int rank,
                          size_t bytes, Status *);
Tensor *TF_NewTensor(int type, const int64_t *shape, int rank, void *data, size_t bytes,
                     void (*release)(void *data, size_t bytes, void *owner), void *owner);
void TF_SetOutput(Context *, int index, const Tensor *, Status *);
void TF_OpKernelContext_Failure(Context *, Status *);
Builder *TF_NewOpDefinitionBuilder(const char *name);
void TF_OpDefinitionBuilderAddAttr(Builder *, const char *);
void TF_OpDefinitionBuilderAddInput(Builder *, const char *);
void TF_OpDefinitionBuilderAddOutput(Builder *, const char *);
void TF_ShapeInferenceContextSetUnknownShape(Shapes *, Status *);
void TF_OpDefinitionBuilderSetShapeInferenceFunction(Builder *, void (*)(Shapes *, Status *));
void TF_RegisterOpDefinition(Builder *, Status *);
Builder *TF_NewKernelBuilder(const char *name, const char *device, void *create,
                             void (*compute)(void *, Context *), void *destroy);
void TF_RegisterKernelBuilder(const char *name, Builder *, Status *);

/* Each is looked up at its first use. To link against a library of that size takes 20 s. */
static void *framework;
#define TF(name) \
    ({ \
        static __typeof__(TF_##name) *function; \
        function ? function : (function = dlsym(framework, "TF_" #name)); \
    })

static array array_of(const Tensor *tensor)
{
    return (array){TF(TensorData)(tensor), TF(TensorElementCount)(tensor)};
}

static void release(void *data, size_t bytes, void *owner) { give_back(owner); }

/* Returns NULL, and sets the status, if it fails. */
static Tensor *new_result(Context *context, int index, const Tensor *sizes, Status *status)
{
    const int64_t *const shape = TF(TensorData)(sizes);
    const int rank = TF(TensorElementCount)(sizes);
    size_t bytes = sizeof(float);
    for (int axis = 0; axis < rank; ++axis) bytes *= shape[axis];
    block *const kept = rank == RECORD_RANK && bytes >= LEAST_BLOCK ? take_block(bytes) : NULL;
    if (!kept) return TF(AllocateOutput)(context, index, FLOAT, shape, rank, bytes, status);
    Tensor *const record = TF(NewTensor)(FLOAT, shape, rank, kept->data, bytes, release, kept);
    TF(SetOutput)(context, index, record, status);
    return record;
}

static void compute(void *unused, Context *context)
{
    const int inputs = TF(NumInputs)(context), results = TF(NumOutputs)(context);
    const int arguments = inputs - results - 1;
    Status *const status = TF(NewStatus)();
    Tensor *tensors[inputs + results];
    array arrays[arguments + results];
    int held = 0;
    for (; held < inputs; ++held) TF(GetInput)(context, held, &tensors[held], status);
    for (int i = 0; i < arguments; ++i) arrays[i] = array_of(tensors[i]);

    for (int i = 0; i < results; ++i) {
        tensors[held] = new_result(context, i, tensors[arguments + i], status);
        if (TF(GetCode)(status)) break;
        arrays[arguments + i] = array_of(tensors[held++]);
    }
    if (!TF(GetCode)(status)) {
        const int64_t *const settings = TF(TensorData)(tensors[inputs - 1]);
        pass *const run = (pass *)settings[0];
        const char *const error =
            run(TF(Dim)(*tensors, 0), TF(Dim)(*tensors, 1), settings[1], arrays);
        if (error) TF(SetStatus)(status, INVALID_ARGUMENT, error);
    }
    if (TF(GetCode)(status)) TF(OpKernelContext_Failure)(context, status);
    while (held) TF(DeleteTensor)(tensors[--held]);
    TF(DeleteStatus)(status);
}

__attribute__((constructor)) static void register_operation(void)
{
    const char *const name = "KerasTtrnnPass";
    if (!(framework = dlopen(FRAMEWORK, RTLD_LAZY | RTLD_NOLOAD))) return;
    Status *const status = TF(NewStatus)();
    Builder *const definition = TF(NewOpDefinitionBuilder)(name);
    TF(OpDefinitionBuilderAddAttr)(definition, "N: int");
    TF(OpDefinitionBuilderAddAttr)(definition, "M: int");
    TF(OpDefinitionBuilderAddInput)(definition, "arguments: N * float");
    TF(OpDefinitionBuilderAddInput)(definition, "shapes: M * int64");
    TF(OpDefinitionBuilderAddInput)(definition, "address_and_threads: int64");
    TF(OpDefinitionBuilderAddOutput)(definition, "results: M * float");
    TF(OpDefinitionBuilderSetShapeInferenceFunction)(
        definition, TF(ShapeInferenceContextSetUnknownShape));
    TF(RegisterOpDefinition)(definition, status);
    TF(RegisterKernelBuilder)(name, TF(NewKernelBuilder)(name, "CPU", NULL, compute, NULL), status);
    TF(DeleteStatus)(status);
}
