"use strict";
(async () => {
  const { plots, hovers } = JSON.parse(document.getElementById("plots").textContent);
  const config = {
    responsive: true,
    displaylogo: false,
    showSendToCloud: false,
    modeBarButtonsToRemove: ["lasso2d", "select2d"],
  };
  const draw = (div) => {
    const { data, layout } = plots[div.dataset.plot];
    const traces = data.map((t) => ("text" in t ? { ...t, text: hovers[t.text] } : t));
    return Plotly.newPlot(div, traces, layout, config);
  };

  // A browser keeps only about 16 WebGL contexts, so further 3-D charts take turns as they are seen.
  const MOST_SCENES = 6;
  const live = [];
  const show = (div) => {
    if (live.includes(div)) return null;
    if (live.push(div) > MOST_SCENES) Plotly.purge(live.shift());
    return draw(div);
  };
  const observer = new IntersectionObserver((entries) => {
    for (const entry of entries) if (entry.isIntersecting) show(entry.target);
  });

  for (const div of document.querySelectorAll(".plot")) {
    if (plots[div.dataset.plot].layout.scene) {
      if (live.length < MOST_SCENES) await show(div);
      observer.observe(div);
    } else {
      await draw(div);
    }
    if (div.dataset.plot % 8 === 7) await new Promise((resume) => setTimeout(resume));
  }
  document.body.dataset.drawn = "all";
})();
