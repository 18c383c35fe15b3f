#include <dirent.h>
#include <fcntl.h>
#include <glob.h>
#include <libgen.h>
#include <limits.h>
#include <linux/landlock.h>
#include <stdio.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <unistd.h>

#include "base/memory.h"
#include "wire/confine.h"

/* Newer than the oldest kernel headers that we build with. */
#define FS_REFER (1ULL << 13)
#define FS_TRUNCATE (1ULL << 14)
#define FS_IOCTL_DEV (1ULL << 15)
#define SCOPE_SOCKETS_AND_SIGNALS 3ULL
typedef struct ruleset_attributes {
    uint64_t files, network, scopes;
} ruleset_attributes;

#define READ (LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_READ_DIR)
#define RUN (READ | LANDLOCK_ACCESS_FS_EXECUTE)
#define DEVICE (READ | LANDLOCK_ACCESS_FS_WRITE_FILE | FS_IOCTL_DEV)
#define RECORD                                                                                     \
    (LANDLOCK_ACCESS_FS_READ_DIR | LANDLOCK_ACCESS_FS_WRITE_FILE | LANDLOCK_ACCESS_FS_MAKE_REG |   \
     LANDLOCK_ACCESS_FS_REMOVE_FILE)
#define CACHE                                                                                      \
    (READ | RECORD | LANDLOCK_ACCESS_FS_MAKE_DIR | LANDLOCK_ACCESS_FS_REMOVE_DIR | FS_REFER |      \
     FS_TRUNCATE)
#define FILE_RIGHTS                                                                                \
    (LANDLOCK_ACCESS_FS_EXECUTE | LANDLOCK_ACCESS_FS_READ_FILE | LANDLOCK_ACCESS_FS_WRITE_FILE |   \
     FS_TRUNCATE | FS_IOCTL_DEV)

typedef struct grant {
    uint64_t rights;
    const char *paths; /* separated by colons */
} grant;

/* Not all of /usr or /opt, where people keep data, nor of /proc, which shows our command line. */
static const grant common_grants[] = {
    {RUN, "/lib:/lib64:/usr/lib:/usr/lib64:/usr/local/lib:/usr/local/lib64"},
    {READ, "/etc/ld.so.cache:/proc/cpuinfo:/proc/meminfo:/dev/urandom:/sys/devices/system/cpu:"
           "/sys/devices/system/node:/sys/kernel/mm/transparent_hugepage"},
    {READ | LANDLOCK_ACCESS_FS_WRITE_FILE, "/dev/null"},
};

static const char system_programs[] = "/bin:/usr/bin:/usr/libexec";

static const grant driver_grants[] = {
    {RUN, "/usr/local/cuda:/usr/local/nvidia:/opt/cuda:/opt/rocm:/opt/amdgpu:/opt/intel"},
    {READ, "/etc/OpenCL:/usr/share/pocl:/usr/share/libdrm:/usr/share/nvidia:/usr/include/clc:"
           "/sys/devices:/sys/bus:/sys/class:/sys/dev:/sys/module:/proc/driver:/proc/devices:"
           "/proc/modules:/proc/sys/vm"},
    {DEVICE, "/dev/kfd:/dev/dxg"},
};

typedef struct rule_builder {
    int ruleset;
    uint64_t handled;
} rule_builder;

/* A path that cannot be granted stays out of reach, which is safe. */
static void allow_at(rule_builder builder, int folder, const char *path, uint64_t rights) {
    struct landlock_path_beneath_attr rule = {.parent_fd =
                                                  openat(folder, path, O_PATH | O_CLOEXEC)};
    struct stat info;
    if (rule.parent_fd < 0)
        return;
    const bool is_folder = fstat(rule.parent_fd, &info) == 0 && S_ISDIR(info.st_mode);
    rule.allowed_access = rights & builder.handled & (is_folder ? ~0ULL : FILE_RIGHTS);
    (void)syscall(SYS_landlock_add_rule, builder.ruleset, LANDLOCK_RULE_PATH_BENEATH, &rule, 0);
    close(rule.parent_fd);
}

static void allow(rule_builder builder, const char *path, uint64_t rights) {
    if (path)
        allow_at(builder, AT_FDCWD, path, rights);
}

/* Grants the files, and not the folders, whose names hold `part`. */
static void allow_files(rule_builder builder, const char *folder, const char *part,
                        uint64_t rights) {
    DIR *listing = opendir(folder);
    if (!listing)
        return;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        struct stat info;
        if (strstr(entry->d_name, part) && fstatat(dirfd(listing), entry->d_name, &info, 0) == 0 &&
            !S_ISDIR(info.st_mode))
            allow_at(builder, dirfd(listing), entry->d_name, rights);
    }
    closedir(listing);
}

/* Such a folder may hold the user's data too, so only its shared libraries are granted. */
static void allow_libraries_in(rule_builder builder, const char *folder, uint64_t rights,
                               int stat_flags) {
    DIR *listing = opendir(folder);
    if (!listing)
        return;
    for (const struct dirent *entry; (entry = readdir(listing));) {
        const char *suffix = strstr(entry->d_name, ".so");
        struct stat info;
        if (suffix && suffix[3 + strspn(suffix + 3, ".0123456789")] == '\0' &&
            fstatat(dirfd(listing), entry->d_name, &info, stat_flags) == 0 && S_ISREG(info.st_mode))
            allow_at(builder, dirfd(listing), entry->d_name, rights);
    }
    closedir(listing);
}

static void allow_libraries(rule_builder builder, const char *folder, uint64_t rights) {
    allow_libraries_in(builder, folder, rights, 0);
}

/* Those installed with the worker, as in a wheel or a Conda environment. Links are not followed,
 * because whoever supplied the worker may have made them. */
static void allow_own_libraries(rule_builder builder, const dk_needs *needs, const char *below) {
    char program[PATH_MAX], folder[PATH_MAX + 24];
    if (!realpath(needs->wrapped ? needs->wrapped : needs->program, program))
        return;
    (void)snprintf(folder, sizeof folder, "%s/../%s", dirname(program), below);
    allow_libraries_in(builder, folder, READ, AT_SYMLINK_NOFOLLOW);
}

static void for_each_path(rule_builder builder, const char *paths, uint64_t rights,
                          void (*visit)(rule_builder, const char *, uint64_t)) {
    while (paths && *paths) {
        char path[PATH_MAX];
        const size_t length = strcspn(paths, ":");
        if (paths[0] == '/' && length < sizeof path) {
            (void)snprintf(path, sizeof path, "%.*s", (int)length, paths);
            visit(builder, path, rights);
        }
        paths += length + (paths[length] == ':');
    }
}

static bool starts_programs(const dk_needs *needs) {
    return needs->wrapped || needs->driver;
}

static void allow_needs(rule_builder builder, const dk_needs *needs) {
    for (size_t i = 0; i < DK_COUNT(common_grants); i++)
        for_each_path(builder, common_grants[i].paths, common_grants[i].rights, allow);
    for_each_path(builder, getenv("LD_LIBRARY_PATH"), READ, allow_libraries);
    allow_own_libraries(builder, needs, "lib");
    allow(builder, needs->program, RUN);
    allow(builder, needs->record_folder, RECORD);
    allow(builder, needs->cache_folder, CACHE);
    allow(builder, needs->wrapped, RUN);
    if (starts_programs(needs))
        for_each_path(builder, system_programs, RUN, allow);
    if (!needs->driver)
        return;
    for (size_t i = 0; i < DK_COUNT(driver_grants); i++)
        for_each_path(builder, driver_grants[i].paths, driver_grants[i].rights, allow);
    /* The CUDA module names the toolkit that built it, which need not be the default one. */
    glob_t toolkits;
    (void)glob("/usr/local/cuda-[0-9]*", GLOB_ONLYDIR, NULL, &toolkits);
    for (size_t i = 0; i < toolkits.gl_pathc; i++)
        allow(builder, toolkits.gl_pathv[i], RUN);
    globfree(&toolkits);
    char nodes[PATH_MAX];
    (void)snprintf(nodes, sizeof nodes, "%s/dev", needs->root);
    allow_files(builder, nodes, "nvidia", DEVICE);
    allow_files(builder, "/dev/nvidia-caps", "nvidia-cap", READ);
    allow_files(builder, "/dev/dri", "renderD", DEVICE);
    allow_own_libraries(builder, needs, "lib/darknight");
}

long dk_landlock_version(void) {
    const long abi = syscall(SYS_landlock_create_ruleset, NULL, 0, LANDLOCK_CREATE_RULESET_VERSION);
    return DK_MAX(abi, 0);
}

dk_status dk_file_rules_prepare(const dk_needs *needs, dk_file_rules *rules) {
    *rules = (dk_file_rules){
        .ruleset = -1, .starts_programs = starts_programs(needs), .driver = needs->driver};
    const long abi = dk_landlock_version();
    if (abi == 0)
        return DK_OK;
    rules->scopes_signals = abi >= 6;
    const ruleset_attributes attributes = {
        .files = (FS_REFER - 1) | (abi >= 2 ? FS_REFER : 0) | (abi >= 3 ? FS_TRUNCATE : 0) |
                 (abi >= 5 ? FS_IOCTL_DEV : 0),
        .scopes = rules->scopes_signals ? SCOPE_SOCKETS_AND_SIGNALS : 0};
    rules->ruleset = (int)syscall(SYS_landlock_create_ruleset, &attributes, sizeof attributes, 0);
    if (rules->ruleset < 0)
        return dk_fail_errno(DK_ERR_SYSTEM, "cannot prepare a worker's confinement");
    allow_needs((rule_builder){rules->ruleset, attributes.files}, needs);
    return DK_OK;
}

bool dk_file_rules_impose(const dk_file_rules *rules) {
    if (rules->ruleset < 0)
        return true;
    /* Sanitizers read the process's own map, and NVIDIA's driver names its threads there. */
    const rule_builder builder = {rules->ruleset, ~0ULL};
    allow(builder, "/proc/self", READ);
    if (rules->driver) {
        allow(builder, "/proc/self", LANDLOCK_ACCESS_FS_WRITE_FILE);
        allow(builder, "/proc/self", FS_TRUNCATE); /* apart, since an older kernel refuses it */
    }
    return syscall(SYS_landlock_restrict_self, rules->ruleset, 0) == 0;
}
