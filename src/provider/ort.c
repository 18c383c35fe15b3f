#include "provider/ort.h"

#include "base/text.h"

const OrtApi *dk_ort;

dk_status dk_from_ort(OrtStatus *status) {
    if (!status)
        return DK_OK;
    dk_set_error("ONNX Runtime failed: %s", dk_ort->GetErrorMessage(status));
    dk_ort->ReleaseStatus(status);
    return DK_ERR_SYSTEM;
}

OrtStatus *dk_to_ort(dk_status status) {
    if (status == DK_OK)
        return NULL;
    char text[DK_ERROR_BYTES + 32] = "";
    dk_text_append(text, sizeof text, "darknight (status %d): %s", (int)status, dk_last_error());
    /* On ORT_EP_FAIL, Python would run the model again without us and return as if all were well.
     */
    return dk_ort->CreateStatus(ORT_FAIL, text);
}

dk_status dk_ort_shape(const OrtTensorTypeAndShapeInfo *info, dk_shape *shape,
                       const char *names[DK_MAX_RANK]) {
    size_t rank = 0;
    *shape = (dk_shape){.rank = -1};
    DK_TRY_ORT(dk_ort->GetDimensionsCount(info, &rank));
    if (rank > DK_MAX_RANK)
        return DK_OK;
    shape->rank = (int)rank;
    DK_TRY_ORT(dk_ort->GetDimensions(info, shape->dims, rank));
    return names ? dk_from_ort(dk_ort->GetSymbolicDimensions(info, names, rank)) : DK_OK;
}

dk_status dk_ort_tensor(const OrtValue *value, dk_named_tensor *tensor) {
    OrtTensorTypeAndShapeInfo *info = NULL;
    ONNXTensorElementDataType type = ONNX_TENSOR_ELEMENT_DATA_TYPE_UNDEFINED;
    DK_TRY_ORT(dk_ort->GetTensorTypeAndShape(value, &info));
    dk_status status = dk_ort_shape(info, &tensor->shape, NULL);
    if (status == DK_OK)
        status = dk_from_ort(dk_ort->GetTensorElementType(info, &type));
    dk_ort->ReleaseTensorTypeAndShapeInfo(info);
    DK_TRY(status);
    tensor->type = (dk_type)type;
    return dk_from_ort(dk_ort->GetTensorData(value, &tensor->data));
}
