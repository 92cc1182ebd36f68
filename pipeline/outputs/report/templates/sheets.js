// The sheets of the stands that the address names: #stand=A&stand=B, or #group=district&name=North.
const AT_ONCE = 200;
const form = document.forms[0], main = document.querySelector("main");

function table(caption, headers, rows) {
  const row = (tag, cells) => html("tr", {}, ...cells.map((cell, i) => html(tag, i ? {} : { class: "w" }, cell)));
  const body = html("tbody", {}, ...rows.map(cells => row("td", cells)));
  return html("table", {}, html("caption", {}, caption), html("thead", {}, row("th", headers)), body);
}

const sizeOf = (attribute, stand) => attribute.size === null ? NaN : array(attribute.size)[stand];

// The parts take the decimals of their whole.
function totals([estimate, low, high], size, whole = estimate) {
  const places = decimals(whole * size);
  return [number(estimate * size, places), span(low * size, high * size, places)];
}

function estimateRow(attribute, stand) {
  const own = figures(attribute.figures, stand), error = array(attribute.error)[stand];
  const [total, interval] = totals(own, sizeOf(attribute, stand));
  const withUnit = (text, unit) => html("b", {}, text === "–" ? text : `${text} ${unit}`);
  const verdict = Number.isFinite(error) ? `: ${data.precision.labels[classOf(data.precision, error)].split(": ")[1]}` : "";
  return [
    attribute.name, withUnit(number(own[0], attribute.decimals), attribute.unit), span(own[1], own[2], attribute.decimals),
    withUnit(total, attribute.totalUnit), interval, percent(error, 1) + verdict,
  ];
}

function breakdownOf(attribute, breakdown, stand) {
  const whole = array(attribute.figures[0])[stand], all = breakdown.rows.map(row => figures(row.figures, stand));
  if (!(whole > 0)) return [];
  const longest = Math.max(...all.flat().filter(Number.isFinite)), width = value => `${100 * value / longest}%`;
  const rows = breakdown.rows.map((row, i) => {
    const [estimate, low, high] = all[i];
    const reach = Number.isFinite(low) ? html("u", { style: `left:${width(low)};width:${width(high - low)}` }) : "";
    return [
      row.label, html("span", { class: "bar" }, html("i", { style: `width:${width(estimate)};background:${row.colour}` }), reach),
      percent(100 * estimate / whole), number(estimate, attribute.decimals), span(low, high, attribute.decimals),
      ...totals(all[i], sizeOf(attribute, stand), whole),
    ];
  });
  const headers = ["", "", "Share", attribute.unit || "Estimate", "95% interval", titled("Total", attribute.totalUnit), "95% interval"];
  const most = `Main ${breakdown.noun}: ${label(breakdown.main, stand)}. ${label(breakdown.doubt, stand)}`;
  return [table(breakdown.title, headers, rows), html("p", { class: "remark" }, most, html("br", {}), breakdown.remark)];
}

const list = (title, lines) => lines.length ? [html("h2", {}, title), html("ul", {}, ...lines.map(line => html("li", {}, line)))] : [];

function sheetOf(stand) {
  const sheet = document.querySelector("template").content.firstElementChild.cloneNode(true);
  const add = (selector, ...children) => sheet.querySelector(selector).append(...children);
  const plots = array(data.plotCounts)[stand], more = data.moreWarnings ? [`Further warnings in the report: ${data.moreWarnings}.`] : [];
  add("h1", `Stand ${data.names[stand]}`);
  add(".facts", [
    `${number(array(data.area.values)[stand], 2)} ${data.area.unit} of forest`,
    `${plots || "no"} field plot${plots === 1 ? "" : "s"}`,
    ...data.groups.map(group => `${group.name} ${label(group, stand)}`),
    ...data.columns.filter(column => label(column, stand)).map(column => `${column.name}: ${label(column, stand)}`),
  ].join(" · "));
  drawMap(sheet, stand);
  const headers = ["", "Estimate", "95% interval", "Total", "95% interval", "Standard error"];
  add(".estimates", table("", headers, data.attributes.map(attribute => estimateRow(attribute, stand))));
  add(".breakdowns", ...data.attributes.flatMap(own => own.breakdowns.flatMap(each => breakdownOf(own, each, stand))));
  add(".notes", ...list("Notes on this stand", label(data.notes, stand).split("\n").filter(Boolean)));
  add(".notes", ...list("On the whole inventory", [...data.warnings, ...more, ...data.always.split("\n").filter(Boolean)]));
  return sheet;
}

// Set a full sheet smaller until it fits its page. All are measured first, as each change costs a layout.
function fit(sheets) {
  for (let size = 0.94; sheets.length && size > 0.3; size *= 0.94) {
    sheets = sheets.filter(sheet => sheet.firstElementChild.offsetHeight > sheet.clientHeight);
    for (const sheet of sheets) sheet.style.fontSize = `${size}em`;
  }
}

function find(name) {
  const exact = data.names.indexOf(name), folded = name.toLowerCase();
  return exact >= 0 ? exact : data.names.findIndex(other => other.toLowerCase() === folded);
}

function show() {
  const asked = new URLSearchParams(location.hash.slice(1)), names = asked.getAll("stand");
  const group = data.groups.find(own => own.name === asked.get("group"));
  const stands = names.length
    ? [...new Set(names.map(find))].filter(stand => stand >= 0)
    : [...data.names.keys()].filter(stand => !group || label(group, stand) === asked.get("name"));
  const from = Math.max(0, parseInt(asked.get("from")) || 0), shown = stands.slice(from, from + AT_ONCE);
  main.replaceChildren(...shown.map(sheetOf));
  fit([...main.children]);

  const unknown = names.filter(name => find(name) < 0), all = number(stands.length, 0);
  const count = shown.length < stands.length
    ? `Sheets ${number(from + 1, 0)} to ${number(from + shown.length, 0)} of ${all}.` : `${all} sheet${all === "1" ? "" : "s"}.`;
  form.status.value = unknown.length ? `No stand is named ${unknown.join(", ")}. ${count}` : count;
  form.stand.value = names.join(", ");
  form.group.value = group ? new URLSearchParams({ group: group.name, name: asked.get("name") }) : "";
  if (names.length) form.group.selectedIndex = 0;
  for (const [button, start] of [[form.earlier, from - AT_ONCE], [form.later, from + AT_ONCE]]) {
    button.hidden = start <= -AT_ONCE || start >= stands.length;
    button.onclick = () => { asked.set("from", start); location.hash = asked; };
  }
  scrollTo(0, 0);
}

for (const group of data.groups) {
  const option = name => html("option", { value: new URLSearchParams({ group: group.name, name }) }, name);
  const options = html("optgroup", { label: group.name });
  for (const name of [...group.texts].sort()) options.append(option(name));
  form.group.append(options);
}
form.onsubmit = event => {
  event.preventDefault();
  const typed = form.stand.value.trim(), names = find(typed) >= 0 ? [typed] : typed.split(/\s*[,;]\s*/).filter(Boolean);
  location.hash = new URLSearchParams(names.map(name => ["stand", name]));
};
form.group.onchange = () => { location.hash = form.group.value; };
form.print.onclick = () => print();
onhashchange = show;
onresize = () => main.style.setProperty("--zoom", Math.min(1, document.documentElement.clientWidth / 800));
show();
onresize();
