# shellcheck shell=sh disable=SC2154
# The set-up that the scripts in this folder share. They source it, after setting $root.

# Each library that Qt and OpenGL load, with the Debian and Ubuntu package that has it.
qt_libraries="
libGL.so.1:libgl1 libEGL.so.1:libegl1 libGLX_mesa.so.0:libglx-mesa0
libglib-2.0.so.0:libglib2.0-0 libdbus-1.so.3:libdbus-1-3 libfontconfig.so.1:libfontconfig1
libxkbcommon-x11.so.0:libxkbcommon-x11-0 libxcb-cursor.so.0:libxcb-cursor0
libxcb-icccm.so.4:libxcb-icccm4 libxcb-image.so.0:libxcb-image0 libxcb-keysyms.so.1:libxcb-keysyms1
libxcb-randr.so.0:libxcb-randr0 libxcb-render-util.so.0:libxcb-render-util0
libxcb-shape.so.0:libxcb-shape0 libxcb-xinerama.so.0:libxcb-xinerama0
"

say() { printf '%s\n' "$*" >&2; }
fail() { say "$@"; exit 1; }
have() { command -v "$1" >/dev/null 2>&1; }
on_linux() { [ "$(uname -s)" = Linux ]; }
has_display() { ! on_linux || [ -n "${DISPLAY:-}${WAYLAND_DISPLAY:-}" ]; }

# Run a command line as root or, lacking the rights, print it and stop.
as_root() {
    if [ "$(id -u)" = 0 ]; then
        sh -c "$1" >&2 && return
    elif have sudo && { sudo -n true 2>/dev/null || { [ -t 0 ] && sudo -v; }; }; then
        sudo sh -c "$1" >&2 && return
    fi
    fail "Some system packages are missing. Run this one command, then try again:

    sudo sh -c \"$1\"
"
}

apt_install() {
    say "Installing system packages: $*"
    as_root "apt-get update -qq; DEBIAN_FRONTEND=noninteractive apt-get install -y -qq --no-install-recommends $*"
}

# Install what a window needs. With the argument "xvfb", a virtual screen too.
install_window_libraries() {
    on_linux || return 0
    known=$(PATH="$PATH:/sbin:/usr/sbin" ldconfig -p 2>/dev/null) || return 0
    packages="" provides="" names=""
    for pair in $qt_libraries; do
        library=${pair%:*}
        case $known in *"$library "*) continue ;; esac
        packages="$packages ${pair#*:}" provides="$provides '$library()(64bit)'"
        names="$names $library"
    done
    if [ "${1:-}" = xvfb ]; then
        for pair in xvfb-run:xvfb xauth:xauth; do
            have "${pair%:*}" && continue
            packages="$packages ${pair#*:}" provides="$provides /usr/bin/${pair%:*}"
            names="$names ${pair%:*}"
        done
    fi
    if [ -z "$names" ]; then
        return 0
    elif have apt-get; then
        apt_install libgl1-mesa-dri fonts-dejavu-core$packages
    elif have dnf; then
        as_root "dnf install -y mesa-dri-drivers dejavu-sans-fonts$provides"
    else
        say "These seem to be missing. If no window opens, install the packages that have them:$names"
    fi
}

find_python() {
    # The last numba that has a wheel for an Intel Mac runs on no later Python than 3.13.
    case $(uname -sm) in
        "Darwin x86_64") last=13 needed="3.11 to 3.13" ;;
        *) last=99 needed="3.11 or later" ;;
    esac
    for python in python3 python3.14 python3.13 python3.12 python3.11 python; do
        "$python" -c "import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, $last))" 2>/dev/null && return
    done
    fail "Python $needed is needed. Get it from https://www.python.org/downloads/"
}

# Use the uv that is there, or install one in .tools, which touches nothing outside this folder.
find_uv() {
    for uv in uv "$root/.tools/bin/uv"; do
        "$uv" --version >/dev/null 2>&1 && return
    done
    say "Installing uv in .tools"
    rm -rf "$root/.tools"
    if "$python" -c 'import ensurepip' 2>/dev/null; then
        :
    elif "$python" -m pip --version >/dev/null 2>&1; then
        "$python" -m pip install --quiet --target "$root/.tools" uv >&2
        return
    elif have apt-get; then
        apt_install "$("$python" -c 'import sys; print("python3.%d-venv" % sys.version_info[1])')"
    else
        fail "This Python has no pip. Install pip or uv, then try again."
    fi
    "$python" -m venv "$root/.tools"
    "$root/.tools/bin/python" -m pip install --quiet --disable-pip-version-check uv >&2
}

# Make .venv from the lock file. The arguments go to "uv sync".
make_venv() {
    find_python
    find_uv
    if [ ! -x "$root/.venv/bin/python" ]; then
        set -- --python "$("$python" -c 'import sys; print(sys.executable)')" "$@"
    fi
    # --inexact, so that the demo does not remove the test tools, nor either what a user added.
    UV_PROJECT_ENVIRONMENT="$root/.venv" "$uv" sync --project "$root" --frozen --inexact "$@"
}

# Run pytest with this Python, on a virtual screen if there is no other. The rest goes to pytest.
run_tests() {
    tester=$1
    shift
    # napari's layers need OpenGL, which Qt's offscreen platform lacks.
    if [ "${QT_QPA_PLATFORM:-}" = offscreen ]; then unset QT_QPA_PLATFORM; fi
    # Without bytecode, every process that a test starts would compile napari's source again.
    unset PYTHONDONTWRITEBYTECODE
    # The tests already run on every core, so further threads would only wait for each other.
    export OPENBLAS_NUM_THREADS=1 LP_NUM_THREADS=0
    if has_display; then
        exec "$tester" -m pytest "$@"
    fi
    exec xvfb-run -a -s "-screen 0 1600x1000x24" "$tester" -m pytest "$@"
}
