// Draws what explorers.py packed. Text from the data goes through `plain` or `textContent` only.
"use strict";
(() => {
  const MISSING = 65535, BLUE = "#0072B2", GREY = "#8c959f", BAND = "rgba(0,114,178,0.25)";
  const COLOURS = [BLUE, "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"];
  const DASHES = ["solid", "dash", "dot", "dashdot", "longdash", "longdashdot"];
  const TOUCH = matchMedia("(pointer: coarse)").matches;
  const CONFIG = {
    responsive: true, displaylogo: false, typesetMath: false, showTips: false,
    displayModeBar: TOUCH ? false : "hover", modeBarButtons: [["toImage", "resetScale2d"]], doubleClick: "reset",
    toImageButtonOptions: { format: "svg" },
  };

  // Plotly reads some tags in any text that it is given.
  const plain = (text) => text.replace(/[&<>]/g, (c) => ({ "&": "&amp;", "<": "&lt;", ">": "&gt;" })[c]);
  const axis = (title, more) => ({
    title: { text: plain(title), standoff: 6 }, automargin: true, showgrid: false, zeroline: false,
    showline: true, ticks: "outside", exponentformat: "e", ...more,
  });
  const layout = (xaxis, yaxis, more) => ({
    xaxis, yaxis, showlegend: false, dragmode: TOUCH ? false : "zoom",
    margin: { l: 58, r: 12, t: 8, b: 42 }, font: { family: "system-ui, sans-serif", size: 12 }, ...more,
  });
  const line = (x, y, colour, more) => ({ x, y, mode: "lines", line: { color: colour }, name: "", ...more });
  const range = (count) => Array.from({ length: count }, (_, index) => index);

  /** values[field][time][point], with null where there is none. */
  function unpack(packed, times = 1) {
    const bytes = Uint8Array.from(atob(packed.steps), (c) => c.charCodeAt(0));
    const view = new DataView(bytes.buffer), points = bytes.length / 2 / packed.low.length / times;
    return packed.low.map((low, field) => range(times).map((time) => range(points).map((point) => {
      const step = view.getUint16(2 * ((field * times + time) * points + point), true);
      return step === MISSING ? null : low + (step * (packed.high[field] - low)) / (MISSING - 1);
    })));
  }

  function widened([low, high], least) {
    const pad = Math.max(0.05 * (high - low), (least - (high - low)) / 2) || 1;
    return [low - pad, high + pad];
  }

  function heatMap(title, names, x, y, z, [zmin, zmax], square) {
    const ratio = Math.abs((x.at(-1) - x[0]) / (y.at(-1) - y[0]));
    const shape = square && ratio > 1 / 4 && ratio < 4 ? { scaleanchor: "x", constrain: "domain" } : {};
    const colorbar = { thickness: 10, outlinewidth: 0, exponentformat: "e" };
    const trace = { type: "heatmap", x, y, z, transpose: true, zmin, zmax, colorscale: "Viridis", colorbar, name: "" };
    return { title, traces: [trace], layout: layout(axis(names[0], { constrain: "domain" }), axis(names[1], shape)) };
  }

  function spectrumPanel(data, stop) {
    const marker = { color: stop.doubt ? GREY : BLUE, size: 7 }, trace = { x: stop.real, mode: "markers", marker, name: "" };
    if (stop.t) {
      const angles = range(101).map((step) => (step * Math.PI) / 50);
      const circle = line(angles.map(Math.cos), angles.map(Math.sin), GREY, { hoverinfo: "skip" });
      return {
        title: "Floquet multipliers",
        traces: [circle, { ...trace, y: stop.imaginary }],
        layout: layout(axis("real part"), axis("imaginary part", { scaleanchor: "x" })),
      };
    }
    const turning = stop.imaginary.some(Boolean), bars = { array: stop.errors, visible: Boolean(stop.errors), color: GREY };
    const across = axis(data.rate, { zeroline: true, zerolinecolor: "black", range: widened([Math.min(0, ...stop.real), Math.max(0, ...stop.real)], 0) });
    return {
      title: `Spectrum: leading rate ${stop.leading}`,
      traces: [{ ...trace, y: turning ? stop.imaginary : stop.real.map((_, rank) => rank + 1), error_x: bars }],
      layout: layout(across, turning ? axis(data.frequency) : axis("rank", { autorange: "reversed" })),
    };
  }

  function variablePanels(data, stop, colour) {
    const state = unpack(stop.state, stop.t?.length), x = range(data.fields.length);
    if (stop.t) {
      const series = state.slice(0, COLOURS.length).map((values) => values.flat());
      const traces = series.map((y, i) => line(stop.t, y, "", { name: plain(data.fields[i]), line: { color: COLOURS[i], dash: DASHES[i] } }));
      const legend = { showlegend: true, legend: { orientation: "h", y: 1, yanchor: "bottom" } };
      const panels = [{ title: "Variables in time", traces, layout: layout(axis(data.time), axis(""), legend) }];
      if (series.length < 2) return panels;
      const path = [line(...series.slice(0, 2).map((y) => (stop.real ? [...y, y[0]] : y)), colour)];
      return [...panels, { title: "Phase portrait", traces: path, layout: layout(axis(data.fields[0]), axis(data.fields[1])) }];
    }
    const names = () => axis("", { tickvals: x, ticktext: data.fields.map(plain), range: [-0.5, x.length - 0.5] });
    const y = state.flat(2), error_y = { array: stop.band?.high, visible: Boolean(stop.band) };
    const text = x.length <= 8 ? y.map((value) => value?.toPrecision(4)) : [];
    const dots = { x, y, error_y, text, textposition: "middle right", mode: "markers+text", marker: { color: colour, size: 9 }, name: "" };
    const limits = [Math.min(...data.limits.map((ends) => ends[0])), Math.max(...data.limits.map((ends) => ends[1]))];
    const panels = [{ title: "State", traces: [dots], layout: layout(names(), axis("", { range: widened(limits, data.least) })) }];
    if (!stop.mode) return panels;
    const bars = { type: "bar", x, y: unpack(stop.mode).flat(2), marker: { color: COLOURS[1] }, name: "" };
    return [...panels, { title: "Least stable mode", traces: [bars], layout: layout(names(), axis("", { range: [-1.1, 1.1], zeroline: true })) }];
  }

  function linePanels(data, stop, colour, field) {
    const [{ axes: [x], names: [across] }] = data.cuts, name = data.fields[field];
    const frames = unpack(stop.state, stop.t?.length)[field], own = [stop.state.low[field], stop.state.high[field]];
    if (stop.t) return [heatMap(`${name} over space and time`, [data.time, across], stop.t, x, frames, own)];
    const [y] = frames, traces = [line(x, y, colour)];
    let title = "State";
    if (stop.band) {
      const [band] = unpack(stop.band)[field];
      const edge = (sign, more) => line(x, y.map((u, i) => (u === null ? null : u + sign * band[i])), BAND, { hoverinfo: "skip", ...more });
      traces.unshift(edge(-1), edge(1, { fill: "tonexty", fillcolor: BAND }));
      title += `, with its band of at most ± ${stop.band.high[field].toPrecision(1)}`;
    }
    const limits = widened(data.limits[field], field ? 0 : data.least);
    const panels = [{ title, traces, layout: layout(axis(across), axis(name, { range: limits })) }];
    if (stop.speed) {
      const sense = Math.sign(stop.speed * (x[1] - x[0])), t = x.map((_, shift) => shift / x.length);
      const moving = t.map((_, shift) => y.map((_, i) => y[(i - sense * shift + y.length) % y.length]));
      panels.push(heatMap("The wave in time", ["laps of the ring", across], t, x, moving, own));
    }
    if (!stop.mode) return panels;
    const mode = line(x, unpack(stop.mode)[field][0], COLOURS[1]);
    return [...panels, { title: "Least stable mode", traces: [mode], layout: layout(axis(across), axis(name, { range: [-1.1, 1.1], zeroline: true })) }];
  }

  function imagePanels(data, stop, field, plane, time) {
    const { axes: [x, y], names } = data.cuts[plane];
    const offset = data.cuts.slice(0, plane).reduce((sum, { axes }) => sum + axes[0].length * axes[1].length, 0);
    const image = (title, packed, limits, times, row = 0) => {
      const values = unpack(packed, times)[field][row];
      return heatMap(title, names, x, y, x.map((_, i) => values.slice(offset + i * y.length, offset + (i + 1) * y.length)), limits, true);
    };
    const own = widened([stop.state.low[field], stop.state.high[field]], field ? 0 : data.least / 10);
    if (stop.t) return [image(`${data.fields[field]} at t = ${stop.t[time].toPrecision(4)}`, stop.state, own, stop.t.length, time)];
    return [
      image(`State: ${data.fields[field]}`, stop.state, own),
      stop.band && image("Its uncertainty", stop.band, [0, stop.band.high[field]]),
      stop.mode && image("Least stable mode", stop.mode, [-1, 1]),
    ].filter(Boolean);
  }

  function sceneTraces({ scene, stops }, height) {
    const seen = new Set(), middle = (scene.ranges[height][0][0] + scene.ranges[height][0][1]) / 2;
    const traces = scene.marks.map((mark) => {
      const showlegend = Boolean(mark.label) && !seen.has(mark.label);
      const mode = [(mark.dashes || mark.filled) && "lines", mark.marker && "markers", mark.text && "text"].filter(Boolean).join("+");
      const side = (scene.log[0] ? mark.x[0] ** 2 > scene.ranges[height][0][0] * scene.ranges[height][0][1] : mark.x[0] > middle) ? "left" : "right";
      seen.add(mark.label);
      return {
        x: mark.x, y: mark.y[height], name: plain(mark.label), legendgroup: mark.label, showlegend, mode,
        opacity: mark.opacity, cliponaxis: Boolean(mark.dashes), hoverinfo: "skip", fill: mark.filled ? "toself" : "none", fillcolor: mark.colour,
        fillpattern: mark.hatched ? { shape: "/", bgcolor: mark.colour, fgcolor: "#C9A66B", size: 6, solidity: 0.2 } : {},
        line: { color: mark.colour, dash: mark.dashes ?? "solid", width: mark.filled ? 0 : 1.3 * mark.width },
        marker: {
          symbol: mark.marker ?? "circle", size: (mark.marker === "star" ? 1.9 : 1.4) * mark.size, color: mark.hollow ? "white" : mark.colour,
          line: { color: mark.hollow ? GREY : "black", width: mark.dashes ? 0 : 1.2 },
        },
        text: plain(mark.text), textposition: mark.marker ? `top ${side}` : "middle center",
        textfont: { color: mark.marker ? "black" : mark.colour },
      };
    });
    const spots = stops.flatMap((stop, index) => stop.y.map((y) => [stop.x, y[height], index]));
    const [x, y, customdata] = range(3).map((column) => spots.map((spot) => spot[column]));
    const unseen = { mode: "markers", showlegend: false };
    const cursor = { ...unseen, hoverinfo: "skip", marker: { symbol: "circle-open", size: 20, color: "black", line: { width: 2 } } };
    return [...traces, { ...unseen, x, y, customdata, hoverinfo: "none", marker: { opacity: 0 } }, { ...cursor, x: [], y: [] }];
  }

  function explore(section, data) {
    const find = (selector) => section.querySelector(selector), { scene, stops } = data;
    const along = find(".along"), plot = find(".scene"), holder = find(".panels"), time = find(".time input");
    let shown = Math.max(stops.findIndex((stop) => stop.name && !stop.doubt), 0), waiting = false;
    data.limits = data.fields.map((_, field) => [
      Math.min(...stops.map((stop) => stop.state.low[field] ?? Infinity)),
      Math.max(...stops.map((stop) => stop.state.high[field] ?? -Infinity)),
    ]);

    function choice(selector, names, change) {
      const select = find(`${selector} select`);
      select.append(...names.map((name) => new Option(name)));
      select.addEventListener("change", change);
      find(selector).hidden = names.length < 2;
      return select;
    }
    const height = choice(".height", scene?.heights ?? [], () => { drawScene(); draw(); });
    const field = choice(".field", data.cuts.length ? data.fields : [], draw);
    const plane = choice(".cut", data.cuts.map((cut) => cut.title), draw);
    const buttons = stops.flatMap((stop, index) => {
      if (!stop.name) return [];
      const button = document.createElement("button");
      button.textContent = stop.name + (stop.doubt ? " ?" : "");
      button.addEventListener("click", () => show(index));
      find(".buttons").append(button);
      return [[button, index]];
    });

    function show(index) {
      shown = index;
      if (!waiting) requestAnimationFrame(() => { waiting = false; draw(); });
      waiting = true;
    }

    function drawScene() {
      const row = height.selectedIndex;
      const [xaxis, yaxis] = [scene.across, scene.heights[row]].map((title, i) => {
        const ends = scene.ranges[row][i];
        return axis(title, scene.log[i] ? { type: "log", range: ends.map(Math.log10), ...(ends[1] > 100 * ends[0] && { dtick: 1 }) } : { type: "linear", range: [...ends] });
      });
      const legend = { orientation: "h", y: 1.01, yanchor: "bottom", x: 0, tracegroupgap: 0, itemclick: false, itemdoubleclick: false };
      const more = { showlegend: true, legend, hovermode: "closest", hoverdistance: 40, uirevision: row + 1 };
      Plotly.react(plot, sceneTraces(data, row), layout(xaxis, yaxis, more), CONFIG);
    }

    function draw() {
      const stop = stops[shown], colour = stop.doubt ? GREY : BLUE, dimensions = data.cuts[0]?.axes.length ?? 0;
      const title = document.createElement("b");
      title.textContent = stop.caption[0].toUpperCase() + stop.caption.slice(1);
      find(".caption").replaceChildren(title, stop.doubt ? `? Not trusted: ${stop.doubt}.` : stop.judged ? "✓ Trusted." : "");
      along.value = shown;
      time.max = (stop.t?.length ?? 1) - 1;
      find(".time").hidden = !(stop.t && dimensions > 1);
      buttons.forEach(([button, index]) => button.setAttribute("aria-pressed", index === shown));
      const panels = dimensions === 0 ? variablePanels(data, stop, colour)
        : dimensions === 1 ? linePanels(data, stop, colour, field.selectedIndex)
        : imagePanels(data, stop, field.selectedIndex, plane.selectedIndex, time.valueAsNumber);
      if (stop.real) panels.push(spectrumPanel(data, stop));
      if (holder.children.length !== panels.length) {
        holder.querySelectorAll(".plot").forEach((old) => Plotly.purge(old));
        holder.innerHTML = '<figure><figcaption></figcaption><div class="plot"></div></figure>'.repeat(panels.length);
        holder.firstChild.classList.toggle("wide", panels.length % 2 === 1);
      }
      panels.forEach((panel, index) => {
        const [caption, target] = holder.children[index].children;
        caption.textContent = panel.title;
        Plotly.react(target, panel.traces, panel.layout, CONFIG);
      });
      if (scene) {
        const place = { x: [stop.y.map(() => stop.x)], y: [stop.y.map((y) => y[height.selectedIndex])] };
        Plotly.restyle(plot, place, plot.data.length - 1);
      }
    }

    along.max = stops.length - 1;
    along.hidden = !scene && buttons.length === stops.length;
    along.addEventListener("input", () => show(along.valueAsNumber));
    time.addEventListener("input", draw);
    plot.hidden = find(".hint").hidden = !scene;
    section.classList.toggle("plain-list", !scene);
    if (data.omitted) {
      const note = Object.assign(document.createElement("p"), { className: "aside" });
      note.textContent = `To keep this page small, it shows ${stops.length} of ${stops.length + data.omitted} solutions. The array files have them all.`;
      along.after(note);
    }
    if (scene) {
      height.selectedIndex = scene.chosen;
      drawScene();
      for (const event of ["plotly_hover", "plotly_click"]) {
        plot.on(event, ({ points: [point] }) => { if (point && point.customdata !== shown) show(point.customdata); });
      }
    }
    draw();
  }

  const explorers = JSON.parse(document.getElementById("data").textContent);
  document.querySelectorAll(".explorer").forEach((section, index) => explore(section, explorers[index]));
})();
