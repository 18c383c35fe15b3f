/* What gpu/kernels.h needs, in OpenCL C. */
#define DK_KERNEL __kernel __attribute__((reqd_work_group_size(DK_GPU_BLOCK, DK_GPU_BLOCK, 1)))
#define DK_DEVICE static inline
#define DK_GLOBAL __global
#define DK_X ((int)get_global_id(0))
#define DK_Y ((int)get_global_id(1))
#define DK_Z ((int)get_global_id(2))
typedef ulong dk_wide;
typedef long dk_long;
