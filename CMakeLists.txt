# Optional: builds scikit-sparse, the CHOLMOD back end, into a Python environment. See docs/install.md.
cmake_minimum_required(VERSION 3.18)
project(spde_hydro_cholmod LANGUAGES C CXX)

find_package(Python 3.11 COMPONENTS Interpreter Development.Module)
if(NOT Python_FOUND)
  message(FATAL_ERROR "Python 3.11 or later with its headers was not found. Give -DPython_EXECUTABLE, and "
                      "install python3-dev (Debian, Ubuntu) or python3-devel (Fedora).")
endif()

find_path(CHOLMOD_INCLUDE_DIR cholmod.h PATH_SUFFIXES suitesparse)
find_library(CHOLMOD_LIBRARY cholmod)
if(NOT CHOLMOD_INCLUDE_DIR OR NOT CHOLMOD_LIBRARY)
  message(FATAL_ERROR "SuiteSparse's CHOLMOD was not found. Install libsuitesparse-dev (Debian, Ubuntu), "
                      "suitesparse-devel (Fedora) or suite-sparse (Homebrew).")
endif()
get_filename_component(CHOLMOD_LIBRARY_DIR "${CHOLMOD_LIBRARY}" DIRECTORY)

# CHOLMOD's speed is its BLAS's: on the reference BLAS it is hardly faster than the default back end.
if(NOT BLA_VENDOR)
  foreach(vendor OpenBLAS Intel10_64lp FLAME Apple)
    set(BLA_VENDOR ${vendor})
    find_package(BLAS QUIET)
    if(BLAS_FOUND)
      break()
    endif()
  endforeach()
else()
  find_package(BLAS QUIET)
endif()
if(NOT BLAS_FOUND)
  message(FATAL_ERROR "No tuned BLAS was found. Install libopenblas-dev (Debian, Ubuntu), openblas-devel "
                      "(Fedora) or openblas (Homebrew).")
endif()

file(STRINGS "${CHOLMOD_INCLUDE_DIR}/SuiteSparse_config.h" lines REGEX "#define SUITESPARSE_(MAIN|SUB)_VERSION")
string(REGEX MATCHALL "[0-9]+" numbers "${lines}")
list(JOIN numbers "." SUITESPARSE_VERSION)
if(SUITESPARSE_VERSION VERSION_LESS 7.4)
  set(SCIKIT_SPARSE "scikit-sparse==0.4.16")
else()
  set(SCIKIT_SPARSE "scikit-sparse~=0.5.1")
endif()
message(STATUS "SuiteSparse ${SUITESPARSE_VERSION} and BLAS ${BLA_VENDOR}: ${SCIKIT_SPARSE} for ${Python_EXECUTABLE}")

add_custom_target(cholmod ALL
  COMMAND ${CMAKE_COMMAND} -E env
          "SUITESPARSE_INCLUDE_DIR=${CHOLMOD_INCLUDE_DIR}" "SUITESPARSE_LIBRARY_DIR=${CHOLMOD_LIBRARY_DIR}"
          "SUITESPARSE_LIB_DIR=${CHOLMOD_LIBRARY_DIR}"
          "${Python_EXECUTABLE}" -m pip install --quiet "${SCIKIT_SPARSE}"
  COMMAND "${Python_EXECUTABLE}" -c "import sksparse.cholmod"
  COMMENT "Building ${SCIKIT_SPARSE}"
  VERBATIM)

enable_testing()
add_test(NAME cholmod_loads COMMAND "${Python_EXECUTABLE}" -c "import sksparse.cholmod")
add_test(NAME engine COMMAND "${Python_EXECUTABLE}" -m pytest tests/linalg WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")
add_test(NAME everything COMMAND "${Python_EXECUTABLE}" -m pytest -n 2 WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}")

add_custom_target(benchmarks
  COMMAND "${Python_EXECUTABLE}" -m benchmarks --out "${PROJECT_BINARY_DIR}/benchmark-results"
  WORKING_DIRECTORY "${PROJECT_SOURCE_DIR}" USES_TERMINAL VERBATIM)
add_dependencies(benchmarks cholmod)
