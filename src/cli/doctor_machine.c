#include <glob.h>
#include <gnu/libc-version.h>
#include <stdio.h>
#include <string.h>
#include <sys/utsname.h>
#include <unistd.h>

#include "base/isa.h"
#include "base/memory.h"
#include "base/text.h"
#include "cli/doctor.h"
#include "wire/spawn.h"

static void print_fact(const char *name, const char *value) {
    char text[512] = "";
    dk_text_append(text, sizeof text, "%s", value);
    dk_text_make_printable(text);
    printf("  %s: %s\n", name, text);
}

/* The rest of the file's first line that starts with `key`, if there is one. */
static void print_field(const char *name, const char *path, const char *key) {
    FILE *file = fopen(path, "re");
    if (!file)
        return;
    for (char line[512]; fgets(line, sizeof line, file);) {
        if (strncmp(line, key, strlen(key)) != 0)
            continue;
        char *value = line + strlen(key);
        value += strspn(value, " \t:=\"");
        value[strcspn(value, "\"\n")] = '\0';
        print_fact(name, value);
        break;
    }
    (void)fclose(file);
}

static void list_system(void) {
    printf("System\n  darknight: %s, compiler %s, glibc %s\n", dk_version(), __VERSION__,
           gnu_get_libc_version());
    print_field("Distribution", "/etc/os-release", "PRETTY_NAME");
    struct utsname kernel;
    if (uname(&kernel) == 0)
        printf("  Kernel: %s %s %s\n", kernel.sysname, kernel.release, kernel.machine);
    print_field("CPU", "/proc/cpuinfo", "model name");
    printf("  Cores: %ld\n", sysconf(_SC_NPROCESSORS_ONLN));
    print_field("Memory", "/proc/meminfo", "MemTotal");
    const long landlock = dk_landlock_version();
    printf("  Landlock: %s%.0ld\n", landlock ? "version " : "none", landlock);
}

static void list_drivers(void) {
    puts("GPU drivers");
    print_field("NVIDIA", "/proc/driver/nvidia/version", "NVRM version");
    glob_t found;
    (void)glob("/dev/{nvidia[!-]*,nvidia-uvm*,kfd,dxg,dri/renderD*}", GLOB_BRACE, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        print_fact(found.gl_pathv[i], access(found.gl_pathv[i], R_OK | W_OK) == 0
                                          ? "usable"
                                          : "not for this user; join its group");
    if (found.gl_pathc == 0)
        puts("  no device nodes");
    globfree(&found);
    (void)glob("/etc/OpenCL/vendors/*.icd", 0, NULL, &found);
    for (size_t i = 0; i < found.gl_pathc; i++)
        print_field("OpenCL library", found.gl_pathv[i], "");
    globfree(&found);
    for (char **entry = environ; *entry; entry++)
        if (dk_worker_inherits(*entry))
            print_fact("Variable", *entry);
}

static void list_cpu_paths(void) {
    printf("Trusted side\n  CPU paths:");
    for (dk_isa isa = DK_ISA_PORTABLE; isa <= dk_isa_current(); isa++)
        printf(" %s%s", dk_isa_name(isa), isa == dk_isa_current() ? " (in use)\n" : ",");
}

static void list_tee_support(void) {
    static const char *const signs[][2] = {
        {"/dev/attestation", "running under Gramine"},
        {"/dev/sgx_enclave", "this host can start SGX enclaves"},
        {"/dev/sev-guest", "an AMD SEV-SNP guest"},
        {"/dev/tdx_guest", "an Intel TDX guest"},
        {"/sys/kernel/config/tsm/report", "attestation reports through configfs-tsm"},
    };
    puts("TEE support (files found, which is not attestation)");
    for (size_t i = 0; i < DK_COUNT(signs); i++)
        printf("  %-3s  %s (%s)\n", access(signs[i][0], F_OK) == 0 ? "yes" : "no", signs[i][1],
               signs[i][0]);
}

void dk_doctor_describe_machine(void) {
    list_system();
    list_cpu_paths();
    list_tee_support();
    list_drivers();
}
