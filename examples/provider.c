/* Runs a model through ONNX Runtime's C interface, with darknight as its execution provider.
 *
 *   cc provider.c -lonnxruntime -o provider
 *   ./provider /usr/local/lib/libdarknight_provider.so model.onnx [OPTION VALUE]...
 *
 * It gives the model's input a fixed pattern, and prints the first output and then the report. */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include <onnxruntime_c_api.h>

#define PROVIDER "DarknightExecutionProvider"
#define MOST_OPTIONS 32
#define MOST_AXES 8

static const OrtApi *ort;

static void check(OrtStatus *status) {
    if (!status)
        return;
    (void)fprintf(stderr, "%s\n", ort->GetErrorMessage(status));
    ort->ReleaseStatus(status);
    _Exit(EXIT_FAILURE);
}

/* This is all that a program needs to add. */
static void use_darknight(OrtEnv *env, OrtSessionOptions *options, const char *library,
                          const char *const *names, const char *const *values, size_t count) {
    const OrtEpDevice *const *devices = NULL;
    size_t device_count = 0;
    check(ort->RegisterExecutionProviderLibrary(env, PROVIDER, library));
    check(ort->GetEpDevices(env, &devices, &device_count));
    for (size_t i = 0; i < device_count; i++)
        if (strcmp(ort->EpDevice_EpName(devices[i]), PROVIDER) == 0)
            check(ort->SessionOptionsAppendExecutionProvider_V2(options, env, &devices[i], 1, names,
                                                                values, count));
}

static float *floats_of(OrtValue *tensor, size_t *count) {
    float *floats = NULL;
    check(ort->GetTensorMutableData(tensor, (void **)&floats));
    check(ort->GetTensorSizeInBytes(tensor, count));
    *count /= sizeof *floats;
    return floats;
}

/* Free axes get the length 1. */
static OrtValue *make_input(const OrtSession *session, OrtAllocator *allocator) {
    OrtTypeInfo *type = NULL;
    const OrtTensorTypeAndShapeInfo *declared = NULL;
    int64_t shape[MOST_AXES] = {0};
    size_t rank = 0, count = 0;
    check(ort->SessionGetInputTypeInfo(session, 0, &type));
    check(ort->CastTypeInfoToTensorInfo(type, &declared));
    check(ort->GetDimensionsCount(declared, &rank));
    rank = rank < MOST_AXES ? rank : MOST_AXES;
    check(ort->GetDimensions(declared, shape, rank));
    ort->ReleaseTypeInfo(type);
    for (size_t axis = 0; axis < rank; axis++)
        shape[axis] = shape[axis] < 0 ? 1 : shape[axis];
    OrtValue *input = NULL;
    check(ort->CreateTensorAsOrtValue(allocator, shape, rank, ONNX_TENSOR_ELEMENT_DATA_TYPE_FLOAT,
                                      &input));
    float *floats = floats_of(input, &count);
    for (size_t i = 0; i < count; i++)
        floats[i] = (float)(i % 17) / 8 - 1;
    return input;
}

static void run(OrtSession *session) {
    OrtAllocator *allocator = NULL;
    char *input_name = NULL, *output_name = NULL;
    check(ort->GetAllocatorWithDefaultOptions(&allocator));
    check(ort->SessionGetInputName(session, 0, allocator, &input_name));
    check(ort->SessionGetOutputName(session, 0, allocator, &output_name));
    OrtValue *input = make_input(session, allocator), *output = NULL;
    check(ort->Run(session, NULL, (const char *[]){input_name}, (const OrtValue *[]){input}, 1,
                   (const char *[]){output_name}, 1, &output));
    size_t count = 0;
    const float *floats = floats_of(output, &count);
    for (size_t i = 0; i < count; i++)
        (void)printf("%g%c", floats[i], i + 1 < count ? ' ' : '\n');
    (void)fflush(stdout);
    ort->ReleaseValue(input);
    ort->ReleaseValue(output);
    allocator->Free(allocator, input_name);
    allocator->Free(allocator, output_name);
}

int main(int argc, char **argv) {
    const char *names[MOST_OPTIONS], *values[MOST_OPTIONS];
    const size_t count = argc < 3 ? 0 : (size_t)(argc - 3) / 2;
    if (argc < 3 || argc % 2 == 0 || count > MOST_OPTIONS) {
        (void)fprintf(stderr, "usage: %s LIBRARY MODEL.onnx [OPTION VALUE]...\n", argv[0]);
        return 2;
    }
    for (size_t i = 0; i < count; i++) {
        names[i] = argv[3 + 2 * i];
        values[i] = argv[4 + 2 * i];
    }
    ort = OrtGetApiBase()->GetApi(23);
    if (!ort)
        return EXIT_FAILURE;
    OrtEnv *env = NULL;
    OrtSessionOptions *options = NULL;
    OrtSession *session = NULL;
    check(ort->CreateEnv(ORT_LOGGING_LEVEL_WARNING, "example", &env));
    check(ort->CreateSessionOptions(&options));
    use_darknight(env, options, argv[1], names, values, count);
    check(ort->CreateSession(env, argv[2], options, &session));
    run(session);
    check(ort->SetEpDynamicOptions(session, (const char *[]){"darknight.report"},
                                   (const char *[]){"/dev/stdout"}, 1));
    ort->ReleaseSession(session);
    ort->ReleaseSessionOptions(options);
    ort->ReleaseEnv(env);
    return 0;
}
