"""What a header suggests. Patterns match a header in lower case with _ between its words."""

import re

from vlearn.tables.table import plain

# For each role, the likeliest patterns come first.
ROLES = {
    "patient": (
        r"(patient|user|participant|subject|subj|person|ppt|usubj)_?(id|number|no|name)?",
        r"(p|u|s|record|study)_?id|id",
        r".*(patient|user|participant|subject).*|.*_id",
    ),
    "available": (r"(is_?)?(un|in|not_)?(avail|eligib)[a-z]*(_ind(icator)?|_flag)?", r"i"),
    "probability": (
        r"(.*_)?(prob(s|a|\d+|abilit[a-z]+)?|(rand|trt)prob|propensity|pscore)(_.*)?",
        r"(.*_)?chance(_.*)?|(p|pi|pr|ps)(\d*|_.*)|pt|pa|rho",
    ),
    "action": (
        r"action|treatment|intervention|trt|a",
        r"(is_?)?(send|sent|treat(ed)?|prompt(ed)?|push(ed)?|notif[a-z]*|randomi[sz]ed|arm)",
        r".*(action|treat|interven|send|sent|prompt|push|notif|message|sugg|assign|dose).*",
    ),
    "time": (
        r"time|timestamp|date_?time|t|at|ts",
        r".*decision_?(point|index|number|idx|time|t$).*|dp|index|occasion|redcap_repeat_instance",
        r".*(time|date|_ts|_at|index|instance|epoch).*|step|day|week|visit|slot|.*(day|slot).*",
    ),
    "outcome": (
        r"utility|reward|outcome|y|r|u",
        r"(.*_)?(utility|reward|outcome|proximal|post|after|next|response)([_0-9].*)?",
    ),
}
BEFORE = re.compile(
    r"_?(?<![a-z])(pre|prior|before|prev(ious)?|past|last|lag(ged)?\d*|baseline|yesterday)(?![a-z])"
    r"|_?(?<![a-z])(prior|prev)|pre(?![a-z])"
)
STATE = re.compile(r"(state|context|ctx|feat(ure)?|cov(ariate)?)s?([_0-9].*)?|[sx](_.*|\d+)")
LATER = re.compile(
    r"(.*_)?(deliver|click|open|respon|rating|complete|withdr|exclu|key|source|future|follow).*"
)
ODDS = re.compile(r"(.*_)?(logit|odds|ipw|iptw|ips)(_.*)?")
NOTHING = re.compile(
    r"(do_|send_)?(0|no|not|non|none|nothing|null|control|off|skip|withh[oe]ld|wait|usual|placebo)(_.*)?"
)
HARMFUL = re.compile(
    r".*(stress|pain|crav|anxi|depress|lapse|cigar|smok|drinks|sedent|cost|burden).*"
)
OPAQUE = re.compile(r"(|v|x|s|c|col(umn)?|var|field|feat(ure)?|state|unnamed)_?\d*")


def words(header: str) -> str:
    return plain(re.sub(r"(?<=[a-z])(?=[A-Z])", "_", header))


def rank(role: str, name: str) -> int | None:
    """The position of the first of a role's patterns that a name fits."""
    return next((n for n, pattern in enumerate(ROLES[role]) if re.fullmatch(pattern, name)), None)
