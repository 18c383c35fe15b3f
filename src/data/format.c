#include "data/format.h"

#include <string.h>

#include "base/file.h"
#include "base/memory.h"
#include "data/charset.h"
#include "data/npy.h"
#include "seal/sealed.h"

#define AT(offset, bytes) (offset), (bytes), sizeof(bytes) - 1

static const struct {
    size_t offset;
    const char *bytes;
    size_t length;
    dk_format format;
} signatures[] = {
    {AT(0, "\xFF\xD8\xFF"), {DK_FORMAT_JPEG, "JPEG"}},
    {AT(0, "\x89PNG"), {DK_FORMAT_PNG, "PNG"}},
    {AT(0, DK_NPY_MAGIC), {DK_FORMAT_NPY, "a .npy array"}},
    /* A zip archive names its first member at offset 30. */
    {AT(30, "[Content_Types].xml"), {DK_FORMAT_WORKBOOK, "an Office document"}},
    {AT(30, "_rels/.rels"), {DK_FORMAT_WORKBOOK, "an Office document"}},
    {AT(30, "docProps/"), {DK_FORMAT_WORKBOOK, "an Office document"}},
    {AT(30, "mimetypeapplication/vnd.oasis"), {DK_FORMAT_WORKBOOK, "an Office document"}},
    {AT(0, "\xD0\xCF\x11\xE0"), {DK_FORMAT_WORKBOOK, "an Office document"}},
    {AT(0, "PK\x03\x04"), {DK_FORMAT_ZIP, "a .npz or zip archive"}},
    {AT(0, DK_SEALED_MAGIC), {DK_FORMAT_OTHER, "sealed, for infer or train on its trusted side"}},
    {AT(0, "GIF8"), {DK_FORMAT_FOREIGN_IMAGE, "GIF"}},
    {AT(0, "II*\0"), {DK_FORMAT_TIFF, "TIFF"}},
    {AT(0, "MM\0*"), {DK_FORMAT_TIFF, "TIFF"}},
    {AT(0, "II+\0"), {DK_FORMAT_TIFF, "TIFF"}},
    {AT(0, "MM\0+"), {DK_FORMAT_TIFF, "TIFF"}},
    {AT(8, "WEBPVP8"), {DK_FORMAT_WEBP, "WebP"}},
    {AT(4, "ftyphei"), {DK_FORMAT_FOREIGN_IMAGE, "HEIC"}},
    {AT(4, "ftypmif1"), {DK_FORMAT_FOREIGN_IMAGE, "HEIF"}},
    {AT(4, "ftypavi"), {DK_FORMAT_FOREIGN_IMAGE, "AVIF"}},
    {AT(4, "jP  "), {DK_FORMAT_FOREIGN_IMAGE, "JPEG 2000"}},
    {AT(4, "JXL "), {DK_FORMAT_FOREIGN_IMAGE, "JPEG XL"}},
    {AT(0, "\xFF\x0A"), {DK_FORMAT_FOREIGN_IMAGE, "JPEG XL"}},
    {AT(128, "DICM"), {DK_FORMAT_FOREIGN_IMAGE, "DICOM"}},
    {AT(0, "BM"), {DK_FORMAT_FOREIGN_IMAGE, "BMP"}},
    {AT(0, "\x1F\x8B"), {DK_FORMAT_GZIP, "gzipped"}},
    {AT(0, "\0\0\x08"), {DK_FORMAT_IDX, "IDX data"}},
    {AT(0, "\x80\x02"), {DK_FORMAT_PICKLE, "a Python pickle"}},
    {AT(0, "\x80\x04"), {DK_FORMAT_PICKLE, "a Python pickle"}},
};

static dk_format match_signature(const uint8_t *bytes, size_t size) {
    for (size_t i = 0; i < DK_COUNT(signatures); i++)
        if (size >= signatures[i].offset + signatures[i].length &&
            memcmp(bytes + signatures[i].offset, signatures[i].bytes, signatures[i].length) == 0)
            return signatures[i].format;
    return (dk_format){DK_FORMAT_OTHER, size ? "of an unknown format" : "empty"};
}

dk_format dk_format_of_bytes(const uint8_t *bytes, size_t size) {
    const dk_format format = match_signature(bytes, size);
    /* Some signatures are plain letters: a table may well start with "BMI". */
    const bool certain = format.kind != DK_FORMAT_OTHER && format.kind != DK_FORMAT_FOREIGN_IMAGE;
    return !certain && dk_looks_like_text(bytes, size)
               ? (dk_format){DK_FORMAT_TEXT, "text of an unknown format"}
               : format;
}

dk_status dk_format_of_file(const char *path, dk_format *format) {
    dk_mapped_file file;
    DK_TRY(dk_file_map(path, SIZE_MAX, &file));
    *format = dk_format_of_bytes(file.data, file.size);
    dk_file_unmap(&file);
    return DK_OK;
}

bool dk_format_is_photo(dk_format format) {
    return format.kind == DK_FORMAT_JPEG || format.kind == DK_FORMAT_PNG ||
           format.kind == DK_FORMAT_WEBP || format.kind == DK_FORMAT_TIFF;
}

dk_status dk_format_require_photo(dk_format format) {
    if (dk_format_is_photo(format))
        return DK_OK;
    switch (format.kind) {
    case DK_FORMAT_WORKBOOK:
        return dk_fail(DK_ERR_INPUT, "the file is %s; save the sheet as CSV", format.name);
    case DK_FORMAT_FOREIGN_IMAGE:
        return dk_fail(DK_ERR_INPUT, "%s images cannot be read; convert it to JPEG or PNG",
                       format.name);
    case DK_FORMAT_ZIP:
        return dk_fail(DK_ERR_INPUT, "the file is %s; unzip it and give the .npy or photos inside",
                       format.name);
    default:
        return dk_fail(DK_ERR_INPUT,
                       "the file is %s; an input is a JPEG, PNG, WebP or TIFF photo, a folder of "
                       "them, a CSV table or a .npy file",
                       format.name);
    }
}
