/* The handler through which XLA runs a pass on its buffers, with no copy. */
#include <xla/ffi/api/c_api.h>

#include "array.h"

static array array_of(const XLA_FFI_Buffer *buffer)
{
    int64_t size = 1;
    for (int axis = 0; axis < buffer->rank; ++axis) size *= buffer->dims[axis];
    return (array){buffer->data, size};
}

XLA_FFI_Error *handle(XLA_FFI_CallFrame *frame)
{
    if (frame->extension_start && frame->extension_start->type == XLA_FFI_Extension_Metadata) {
        XLA_FFI_Metadata *const about =
            ((XLA_FFI_Metadata_Extension *)frame->extension_start)->metadata;
        about->api_version = (XLA_FFI_Api_Version){
            XLA_FFI_Api_Version_STRUCT_SIZE, NULL, XLA_FFI_API_MAJOR, XLA_FFI_API_MINOR};
        about->traits = 0;
        return NULL;
    }
    const int arguments = frame->args.size, results = frame->rets.size;
    array arrays[arguments + results];
    for (int i = 0; i < arguments; ++i) arrays[i] = array_of(frame->args.args[i]);
    for (int i = 0; i < results; ++i) arrays[arguments + i] = array_of(frame->rets.rets[i]);

    const int64_t *const axes = ((const XLA_FFI_Buffer *)frame->args.args[0])->dims;
    const int64_t *const settings = ((const XLA_FFI_Array *)frame->attrs.attrs[0])->data;
    const char *const error = ((pass *)settings[0])(axes[0], axes[1], settings[1], arrays);
    XLA_FFI_Error_Create_Args failure = {
        XLA_FFI_Error_Create_Args_STRUCT_SIZE, NULL, error, XLA_FFI_Error_Code_INVALID_ARGUMENT};
    return error ? frame->api->XLA_FFI_Error_Create(&failure) : NULL;
}
