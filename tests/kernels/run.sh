# shellcheck shell=bash
# In the guest: runs each case of the file `plan`, and prints its verdict. Given a case as arguments, runs just that.
set -euo pipefail
shopt -s inherit_errexit
# shellcheck source=tests/kernels/cases.sh
source ./cases.sh
# shellcheck source=tests/kernels/importing.sh
source ./importing.sh

if (($# > 0)); then
  set -o errtrace
  trap 'echo "${BASH_SOURCE[0]}:$LINENO: this failed: $BASH_COMMAND" >&2' ERR
  "case_$1" "${@:2}"
  exit $((bad_figures > 0))
fi

echo "Linux $(uname -r)"
failures=0
while read -ra words; do
  if isolated bash run.sh "${words[@]}" > /tmp/figures 2> /tmp/errors; then
    echo "ok   ${words[*]}: $(paste -sd ' ' /tmp/figures)"
  else
    failures=$((failures + 1))
    echo "FAIL ${words[*]}: $(paste -sd ' ' /tmp/figures)"
    sed 's/^/     /' /tmp/errors /tmp/case/*.log
  fi
done < plan
((failures == 0))
