//! Filters (RFC 7644 section 3.4.2.2): `eq` comparisons, joined by `and` and `or`.

use scim_v2::filter::{AttrExp, AttrPath, CompValue, CompareOp, Filter, ValFilter};
use scim_v2::models::errors::ScimType;
use serde_json::Value;

use crate::error::{Error, Result};
use crate::resource::{Object, is_id};
use crate::schema::{Attribute, Kind};

/// An SQL condition on `bearer.scim_resources r`. Only names from the schemas go into its text.
pub(crate) struct Condition {
    pub(crate) sql: String,
    pub(crate) parameters: Vec<String>,
}

impl Condition {
    /// Resources of these kinds that match. A kind that lacks one of the attributes has none.
    pub(crate) fn new(kinds: &[Kind], filter: Option<&str>) -> Result<Self> {
        let filter = filter.map(parse).transpose()?;
        let mut condition = Self { sql: String::new(), parameters: Vec::new() };
        let mut alternatives = Vec::new();
        let mut failure = None;
        for &kind in kinds {
            let bound = condition.parameters.len();
            match filter.as_ref().map_or(Ok("true".to_owned()), |filter| condition.filter(kind, filter)) {
                // IS TRUE keeps a planner that has no statistics yet from scanning an index for the kind.
                Ok(sql) => alternatives.push(format!("(r.kind = '{}') IS TRUE AND {sql}", kind.name())),
                Err(error) => {
                    condition.parameters.truncate(bound);
                    failure = Some(error);
                }
            }
        }
        match failure {
            Some(error) if alternatives.is_empty() => Err(error),
            _ => Ok(Self { sql: format!("({})", alternatives.join(" OR ")), ..condition }),
        }
    }

    fn filter(&mut self, kind: Kind, filter: &Filter) -> Result<String> {
        let attribute = |path| kind.attribute(path).ok_or_else(|| unknown(path));
        match filter {
            Filter::And(all) => join(" AND ", all.iter().map(|filter| self.filter(kind, filter))),
            Filter::Or(any) => join(" OR ", any.iter().map(|filter| self.filter(kind, filter))),
            Filter::Not(_) => Err(unsupported()),
            Filter::ValuePath(path) => {
                let attribute = attribute(&path.attr)?;
                self.some_item(kind, attribute, &Selector::new(attribute, &path.filter)?)
            }
            Filter::Attr(comparison) => {
                let (path, value) = equality(comparison)?;
                let attribute = attribute(path)?;
                if attribute.is_complex() || path.sub_attr.is_some() {
                    let sub = attribute.sub_attribute(path.sub_attr.as_deref().unwrap_or("value"));
                    return self.some_item(
                        kind,
                        attribute,
                        &Selector::Is(sub.ok_or_else(|| unknown(path))?, value),
                    );
                }
                Ok(match attribute.name.as_str() {
                    "id" => self.has_id("r.id", &value),
                    name if name == kind.name_attribute() => self.equals("r.name", attribute, &value),
                    "externalId" => self.equals("r.external_id", attribute, &value),
                    name => self.equals(&format!("{} ->> '{name}'", holder(attribute)), attribute, &value),
                })
            }
        }
    }

    /// Whether the value of a complex attribute, or one of its values, matches.
    fn some_item(&mut self, kind: Kind, attribute: &Attribute, selector: &Selector) -> Result<String> {
        let name = &attribute.name;
        if name == kind.grants_attribute() {
            let (own, other) =
                if kind == Kind::User { ("member_id", "group_id") } else { ("group_id", "member_id") };
            let matches = selector.to_sql(&mut |sub, value| match sub.name.as_str() {
                "value" => Ok(self.has_id(other, value)),
                _ => Err(invalid(format!("{name} can be filtered only by value"))),
            })?;
            return Ok(format!("r.id IN (SELECT {own} FROM bearer.scim_memberships WHERE {matches})"));
        }
        let matches = selector
            .to_sql(&mut |sub, value| Ok(self.equals(&format!("item ->> '{}'", sub.name), sub, value)))?;
        // In a JSON path, [*] also takes a single value as a list of one.
        let items = format!("jsonb_path_query({} -> '{name}', '$[*]') item", holder(attribute));
        Ok(format!("EXISTS (SELECT FROM {items} WHERE {matches})"))
    }

    fn has_id(&mut self, column: &str, value: &str) -> String {
        if is_id(value) { format!("{column} = {}", self.bind(value)) } else { "false".to_owned() }
    }

    fn equals(&mut self, expression: &str, attribute: &Attribute, value: &str) -> String {
        if value.contains('\0') {
            "false".to_owned()
        } else if attribute.case_exact {
            format!("{expression} = {}", self.bind(value))
        } else {
            // The name has a column in lower case, which is what its index is on.
            let lowered =
                if expression == "r.name" { "r.name_key".into() } else { format!("lower({expression})") };
            format!("{lowered} = lower({})", self.bind(value))
        }
    }

    fn bind(&mut self, value: &str) -> String {
        self.parameters.push(value.to_owned());
        format!("${}", self.parameters.len())
    }
}

/// What stands in brackets: a choice among the values of a complex attribute.
pub(crate) enum Selector {
    Is(&'static Attribute, String),
    All(Vec<Selector>),
    Any(Vec<Selector>),
}

impl Selector {
    pub(crate) fn new(parent: &'static Attribute, filter: &ValFilter) -> Result<Self> {
        let each = |filters: &[ValFilter]| {
            filters.iter().map(|filter| Self::new(parent, filter)).collect::<Result<_>>()
        };
        match filter {
            ValFilter::And(all) => each(all).map(Self::All),
            ValFilter::Or(any) => each(any).map(Self::Any),
            ValFilter::Not(_) => Err(unsupported()),
            ValFilter::Attr(comparison) => {
                let (path, value) = equality(comparison)?;
                Ok(Self::Is(parent.sub_attribute(&path.name).ok_or_else(|| unknown(path))?, value))
            }
        }
    }

    pub(crate) fn matches(&self, item: &Value) -> bool {
        match self {
            // No sub-attribute of the standard schemas is case-exact.
            Self::Is(sub, wanted) => {
                text(&item[&sub.name]).is_some_and(|held| held.eq_ignore_ascii_case(wanted))
            }
            Self::All(all) => all.iter().all(|selector| selector.matches(item)),
            Self::Any(any) => any.iter().any(|selector| selector.matches(item)),
        }
    }

    /// The smallest value that matches, if there is just one.
    pub(crate) fn example(&self) -> Option<Value> {
        fn fill(selector: &Selector, object: &mut Object) -> Option<()> {
            match selector {
                Selector::Is(sub, value) => {
                    object.insert(sub.name.clone(), value.as_str().into()).is_none().then_some(())
                }
                Selector::All(all) => all.iter().try_for_each(|selector| fill(selector, object)),
                Selector::Any(_) => None,
            }
        }
        let mut object = Object::new();
        fill(self, &mut object).map(|()| object.into())
    }

    fn to_sql(&self, compare: &mut dyn FnMut(&Attribute, &str) -> Result<String>) -> Result<String> {
        match self {
            Self::Is(sub, value) => compare(sub, value),
            Self::All(all) => join(" AND ", all.iter().map(|selector| selector.to_sql(compare))),
            Self::Any(any) => join(" OR ", any.iter().map(|selector| selector.to_sql(compare))),
        }
    }
}

/// A string or a boolean as text, in which form they are compared: Entra ID writes `"True"` for true.
pub(crate) fn text(value: &Value) -> Option<&str> {
    match value {
        Value::Bool(flag) => Some(if *flag { "true" } else { "false" }),
        _ => value.as_str(),
    }
}

fn parse(filter: &str) -> Result<Filter> {
    filter.parse().or_else(|error| {
        // Entra ID asks for `emails[type eq "work"].value eq "x"`, which the RFC's grammar lacks.
        let standard = filter.split_once("].").map(|(head, tail)| format!("{head} and {tail}]"));
        standard
            .and_then(|text| text.parse().ok())
            .ok_or_else(|| invalid(format!("the filter is not valid: {error}")))
    })
}

fn equality(comparison: &AttrExp) -> Result<(&AttrPath, String)> {
    match comparison {
        AttrExp::Comparison(path, CompareOp::Eq, CompValue::Str(text)) => Ok((path, text.clone())),
        AttrExp::Comparison(path, CompareOp::Eq, flag @ (CompValue::True | CompValue::False)) => {
            Ok((path, flag.to_string()))
        }
        _ => Err(unsupported()),
    }
}

/// The JSON object that holds an attribute.
fn holder(attribute: &Attribute) -> String {
    attribute.extension().map_or("r.attributes".into(), |urn| format!("r.attributes -> '{urn}'"))
}

fn join(operator: &str, operands: impl Iterator<Item = Result<String>>) -> Result<String> {
    Ok(format!("({})", operands.collect::<Result<Vec<_>>>()?.join(operator)))
}

fn unknown(path: &AttrPath) -> Error {
    invalid(format!("cannot filter by {path}"))
}

fn unsupported() -> Error {
    invalid("a filter can only compare with a string or a boolean by eq, and join by and or or")
}

fn invalid(detail: impl ToString) -> Error {
    Error::bad_request(ScimType::InvalidFilter, detail)
}
