// All that CuPy's complex numbers need of Thrust's configuration, which is slow to compile.
#pragma once
#define THRUST_NAMESPACE_BEGIN namespace thrust {
#define THRUST_NAMESPACE_END }
