#include "data/folder.h"

#include <search.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>

#include "base/memory.h"
#include "base/text.h"
#include "data/format.h"

typedef struct identity {
    uint64_t device, inode;
} identity;

typedef struct folder_walk {
    dk_photo_found_fn *found;
    void *user;
    char path[PATH_MAX];
    void *entered; /* a search tree of identities */
    size_t photos;
    dk_skipped *skipped;
} folder_walk;

dk_path dk_path_join(const char *folder, const char *name) {
    dk_path path;
    const bool has_slash = !*dk_path_name(folder);
    (void)snprintf(path.text, sizeof path.text, "%s%s%s", folder, has_slash ? "" : "/", name);
    return path;
}

dk_path dk_path_beside(const char *path, const char *name) {
    dk_path beside;
    (void)snprintf(beside.text, sizeof beside.text, "%.*s%s", (int)(dk_path_name(path) - path),
                   path, name);
    return beside;
}

const char *dk_path_name(const char *path) {
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 : path;
}

bool dk_is_folder(const char *path) {
    struct stat info;
    return stat(path, &info) == 0 && S_ISDIR(info.st_mode);
}

bool dk_same_file(const char *a, const char *b) {
    struct stat first, second;
    return stat(a, &first) == 0 && stat(b, &second) == 0 && first.st_dev == second.st_dev &&
           first.st_ino == second.st_ino;
}

static const char *const photo_extensions[] = {".jpg", ".jpeg", ".png", ".webp",
                                               ".tif", ".tiff", NULL};
/* Cameras' raw files start as a TIFF does, and often lie beside their JPEGs. */
static const char *const raw_extensions[] = {".3fr", ".arw", ".cr2", ".dng", ".erf", ".iiq",
                                             ".nef", ".nrw", ".pef", ".sr2", ".srw", NULL};

static bool has_extension(const char *path, const char *const *extensions) {
    const char *dot = strrchr(path, '.');
    for (; dot && *extensions; extensions++)
        if (strcasecmp(dot, *extensions) == 0)
            return true;
    return false;
}

static dk_status visit_file(folder_walk *walk, bool may_open) {
    dk_format format = {DK_FORMAT_OTHER, ""};
    if (has_extension(walk->path, photo_extensions)) {
        DK_TRY(dk_format_of_file(walk->path, &format));
        if (dk_format_require_photo(format) != DK_OK)
            return dk_fail_in(DK_ERR_INPUT, "%s", walk->path);
    } else if (may_open && dk_format_of_file(walk->path, &format) != DK_OK) {
        format.kind = DK_FORMAT_OTHER;
    }
    if (format.kind == DK_FORMAT_TIFF && has_extension(walk->path, raw_extensions))
        format = (dk_format){DK_FORMAT_FOREIGN_IMAGE, "camera raw"};
    if (dk_format_is_photo(format)) {
        walk->photos++;
        return walk->found(walk->user, walk->path);
    }
    if (format.kind != DK_FORMAT_FOREIGN_IMAGE)
        walk->skipped->strays++;
    else if (walk->skipped->foreign_images++ == 0)
        dk_text_append(walk->skipped->first_foreign, sizeof walk->skipped->first_foreign, "%s (%s)",
                       walk->path, format.name);
    return DK_OK;
}

static int compare_identities(const void *a, const void *b) {
    return memcmp(a, b, sizeof(identity));
}

static dk_status mark_entered(folder_walk *walk, const struct stat *info, bool *is_new) {
    identity *key = dk_alloc(1, sizeof *key);
    if (!key)
        return dk_fail_memory();
    *key = (identity){info->st_dev, info->st_ino};
    identity **node = tsearch(key, &walk->entered, compare_identities);
    *is_new = node && *node == key;
    if (!*is_new)
        free(key);
    return node ? DK_OK : dk_fail_memory();
}

/* Not alphasort, whose order depends on the locale. */
static int compare_names(const struct dirent **a, const struct dirent **b) {
    return strcmp((*a)->d_name, (*b)->d_name);
}

static int is_own_entry(const struct dirent *entry) {
    return strcmp(entry->d_name, ".") != 0 && strcmp(entry->d_name, "..") != 0;
}

dk_status dk_folder_list(const char *path, dk_listing *listing) {
    *listing = (dk_listing){0};
    const int count = scandir(path, &listing->entries, is_own_entry, compare_names);
    if (count < 0)
        return dk_fail_errno(DK_ERR_INPUT, "cannot list %s", path);
    listing->count = (size_t)count;
    return DK_OK;
}

void dk_listing_free(dk_listing *listing) {
    for (size_t i = 0; i < listing->count; i++)
        free(listing->entries[i]);
    free(listing->entries);
    *listing = (dk_listing){0};
}

static dk_status visit(folder_walk *walk, int depth);

static dk_status visit_entry(folder_walk *walk, const char *name, int depth) {
    if (name[0] == '.') {
        walk->skipped->strays++;
        return DK_OK;
    }
    const size_t length = strlen(walk->path);
    if (length + 1 + strlen(name) >= sizeof walk->path)
        return dk_fail(DK_ERR_INPUT, "a path is too long in %s", walk->path);
    dk_text_append(walk->path, sizeof walk->path, "%s%s", walk->path[length - 1] == '/' ? "" : "/",
                   name);
    const dk_status status = visit(walk, depth + 1);
    walk->path[length] = '\0';
    return status;
}

static dk_status visit_folder(folder_walk *walk, int depth) {
    if (depth > DK_MAX_FOLDER_DEPTH)
        return dk_fail(DK_ERR_INPUT, "folders are nested more than %d deep at %s",
                       DK_MAX_FOLDER_DEPTH, walk->path);
    dk_listing listing;
    dk_status status = dk_folder_list(walk->path, &listing);
    for (size_t i = 0; status == DK_OK && i < listing.count; i++)
        status = visit_entry(walk, listing.entries[i]->d_name, depth);
    dk_listing_free(&listing);
    return status;
}

static dk_status visit(folder_walk *walk, int depth) {
    struct stat info;
    const bool exists = stat(walk->path, &info) == 0;
    if (!exists || !S_ISDIR(info.st_mode))
        return visit_file(walk, exists && S_ISREG(info.st_mode));
    bool is_new = false;
    DK_TRY(mark_entered(walk, &info, &is_new));
    walk->skipped->strays += !is_new;
    return is_new ? visit_folder(walk, depth) : DK_OK;
}

static void describe_skipped(const dk_skipped *skipped, const char *lead, char *text) {
    if (skipped->strays)
        dk_text_append(text, DK_ERROR_BYTES, "%sskipped %zu hidden or stray file%s", lead,
                       skipped->strays, skipped->strays == 1 ? "" : "s");
    if (skipped->foreign_images)
        dk_text_append(text, DK_ERROR_BYTES,
                       "%s%s %zu image%s that must be converted to JPEG or PNG, such as %s",
                       skipped->strays ? "" : lead, skipped->strays ? " and" : "skipped",
                       skipped->foreign_images, skipped->foreign_images == 1 ? "" : "s",
                       skipped->first_foreign);
}

void dk_skipped_tell(const dk_skipped *skipped, const char *path, dk_notice_fn *notice,
                     void *user) {
    if (!notice || skipped->strays + skipped->foreign_images == 0)
        return;
    char line[DK_ERROR_BYTES] = "";
    dk_text_append(line, sizeof line, "%s", path);
    describe_skipped(skipped, ": ", line);
    dk_text_make_printable(line);
    notice(user, line);
}

dk_status dk_folder_find_photos(const char *path, dk_photo_found_fn *found, void *user,
                                dk_skipped *skipped) {
    folder_walk walk = {.found = found, .user = user, .skipped = skipped};
    dk_text_append(walk.path, sizeof walk.path, "%s", path);
    const dk_status status = visit(&walk, 0);
    tdestroy(walk.entered, free);
    if (status != DK_OK || walk.photos)
        return status;
    char others[DK_ERROR_BYTES] = "";
    describe_skipped(skipped, "; ", others);
    return dk_fail(DK_ERR_INPUT, "%s holds no JPEG, PNG, WebP or TIFF photos%s", path, others);
}
